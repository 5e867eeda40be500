"""Values that are not formulas: measurements, earlier results and Python functions."""
