"""The cost terms, and the objective as a function of the control alone."""
