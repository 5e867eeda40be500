"""Checks of input that need the mesh, or the computed state."""
