"""Sequential quadratic programming, with its subproblem on the small model."""
