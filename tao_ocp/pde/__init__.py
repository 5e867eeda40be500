"""The discrete equation, and the state, tangent and adjoint sweeps through it."""
