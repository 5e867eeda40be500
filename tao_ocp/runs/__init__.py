"""One run: the layers wired together, from a problem to its result folder."""
