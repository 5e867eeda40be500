"""Wires the layers together behind the package's public names."""
