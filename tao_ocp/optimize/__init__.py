"""Optimisation by TAO: semismooth Newton with its preconditioner, TAO's own methods, and the penalty path."""
