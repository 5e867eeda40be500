"""The methods for problems with unknowns, costs and constraints of any form."""
