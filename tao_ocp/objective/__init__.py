"""The costs and constraints, and their values and derivatives as functions of the unknowns alone."""
