"""Runs of a problem with [cases] or [tolerances]."""
