"""A small state-constrained problem, assembled densely and solved by SciPy's SLSQP. It shares no code with tao_ocp."""

import itertools

import numpy as np
from scipy.optimize import minimize

CELLS, STEPS, ALPHA, CONTROL_BOUND = 3, 3, 1e-2, 2.5
# The three-point rule of degree 2 on a triangle, in barycentric coordinates.
POINTS = np.full((3, 3), 1 / 6) + np.eye(3) / 2


def document(scheme, cubic, lower, upper):
    return {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": CELLS},
        "time": {"end": 1, "steps": STEPS, "scheme": scheme},
        "equation": {"reaction": f"{cubic} * state^3"},
        "control": {"space": "P1", "lower": -CONTROL_BOUND, "upper": CONTROL_BOUND},
        "objective": {"target": "2*x + y - 1", "alpha": ALPHA},
        "state_bounds": {"lower": lower, "upper": upper, "tolerance": 1e-5},
    }


def _matrices():
    side = CELLS + 1
    nodes = np.array([(i, j) for j in range(side) for i in range(side)]) / CELLS
    stiffness, rows, area = np.zeros((side**2, side**2)), [], 0.5 / CELLS**2
    for i, j in itertools.product(range(CELLS), repeat=2):
        first = j * side + i
        for corners in ([first, first + 1, first + side + 1], [first, first + side, first + side + 1]):
            gradients = np.linalg.inv(np.column_stack([np.ones(3), nodes[corners]]))[1:]
            stiffness[np.ix_(corners, corners)] += area * gradients.T @ gradients
            rows.append(POINTS @ np.eye(side**2)[corners])
    return nodes, stiffness, np.vstack(rows), area / 3


def optimal_objective(scheme, cubic, lower, upper):
    """States and controls are all unknowns, and the equation is a constraint."""
    nodes, stiffness, at_points, weight = _matrices()
    mass, target, size = weight * at_points.T @ at_points, 2 * nodes[:, 0] + nodes[:, 1] - 1, STEPS * len(nodes)
    theta, earlier = 1.0 if scheme == "dg0" else 0.5, np.eye(size, k=-len(nodes))
    stage, rate = theta * np.eye(size) + (1 - theta) * earlier, STEPS * (np.eye(size) - earlier)
    mass, stiffness, at_points = (np.kron(np.eye(STEPS), matrix) for matrix in (mass, stiffness, at_points))

    def objective(x):
        misfit, control = stage @ x[:size] - np.tile(target, STEPS), x[size:]
        value = misfit @ mass @ misfit + ALPHA * control @ mass @ control
        return 50 * value / STEPS, 100 * np.concatenate([stage.T @ mass @ misfit, ALPHA * mass @ control]) / STEPS

    def equation(x):
        reaction = weight * at_points.T @ (cubic * (at_points @ stage @ x[:size]) ** 3)
        return (mass @ rate + stiffness @ stage) @ x[:size] + reaction - mass @ x[size:]

    def jacobian(x):
        slopes = 3 * cubic * weight * (at_points @ stage @ x[:size]) ** 2
        return np.hstack([mass @ rate + (stiffness + at_points.T * slopes @ at_points) @ stage, -mass])

    result = minimize(
        objective,
        np.zeros(2 * size),
        jac=True,
        method="SLSQP",
        bounds=[(lower, upper)] * size + [(-CONTROL_BOUND, CONTROL_BOUND)] * size,
        constraints={"type": "eq", "fun": equation, "jac": jacobian},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    assert result.success, result.message
    return result.fun / 100
