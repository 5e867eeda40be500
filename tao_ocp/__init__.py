"""Optimal control of heat and convection-diffusion-reaction equations."""

__version__ = "0.1.0"
