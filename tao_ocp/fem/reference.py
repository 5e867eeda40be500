"""Quadrature rules and first-order shape functions on the reference cells, from Basix."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from tao_ocp.parallel import Array

SIMPLICES = ("interval", "triangle", "tetrahedron")

# Polynomial degrees that the rules integrate exactly.
PRODUCT_DEGREE = 2
DATA_DEGREE = 4
NORM_DEGREE = 5


@dataclass(frozen=True)
class Rule:
    weights: Array  # (points,)
    values: Array  # (points, corners)
    slopes: Array  # (reference axes, points, corners); one point only where the map is affine


@cache
def rule(shape: str, degree: int, with_corners: bool = False) -> Rule:
    """A rule with positive weights. Corners can be added with weight zero, for maximum norms."""
    if shape == "point":
        return Rule(np.ones(1), np.ones((1, 1)), np.zeros((0, 1, 1)))
    cell = getattr(basix.CellType, shape)
    # The default rule for tetrahedra has a negative weight at some degrees.
    family = "xiao_gimbutas" if shape in SIMPLICES[1:] else "default"
    points, weights = basix.make_quadrature(cell, degree, rule=getattr(basix.QuadratureType, family))
    if with_corners:
        corners = basix.geometry(cell)
        points = np.vstack([points, corners])
        weights = np.concatenate([weights, np.zeros(len(corners))])
    table = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, points)[..., 0]
    slopes = np.round(table[1:, :1]) if shape in SIMPLICES else table[1:]
    return Rule(weights, np.ascontiguousarray(table[0]), np.ascontiguousarray(slopes))


@cache
def lowest_mass_eigenvalue(shape: str, radial_power: int = 0) -> float:
    """A lower bound for the spectrum of (lumped mass)⁻¹ mass on cells of this shape; 1 is the upper one."""
    element = rule(shape, DATA_DEGREE)
    # A radial weight is at its most uneven where it vanishes at all corners but one.
    weights = element.weights * element.values[:, 0] ** radial_power
    mass = element.values.T @ (weights[:, None] * element.values)
    return float(np.linalg.eigvals(mass / mass.sum(axis=1)[:, None]).real.min())
