"""Formulas: parsed into expression graphs, differentiated, separated and evaluated on arrays."""
