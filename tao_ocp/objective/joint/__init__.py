"""Several cases as one objective: a sum over the cases, which work side by side on groups of ranks."""
