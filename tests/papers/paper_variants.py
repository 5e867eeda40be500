"""The papers' problems on other domains, as settings of the bundled examples."""

import numpy as np
from scipy.integrate import quad

DOMAINS = {
    "square": {},
    "cube": {"mesh.box": [[0, 0, 0], [1, 1, 1]], "parameters.mode": "sin(pi*x) * sin(pi*y) * sin(pi*z)"},
    "pentagon": {
        "mesh": {"vertices": [[0, 0], [1, 0], [1, 0.5], [0.5, 1], [0, 1]]},
        "parameters.mode": "25 * x * y * (1 - x) * (1 - y) * (1.5 - x - y)",
    },
}

# For semilinear-heat. dG(0) follows a constant solution exactly, so few steps show the error in space alone.
CONSTANT_IN_TIME = {
    "time.steps": 2,
    "exact.state": "2 * mode",
    "exact.adjoint": "-4 * mode",
    "objective.final_target": "6 * mode",
}


def on_domain(domain, cells):
    return DOMAINS[domain] | ({"mesh.size": 1 / cells} if domain == "pentagon" else {"mesh.cells": cells})


def capped_ball(dim, bound):
    """capped-disk in 2 or 3 dimensions, under its upper bound or mirrored to lie above a lower one."""
    sphere = {2: 2 * np.pi, 3: 4 * np.pi}[dim]
    adjoint_integral = sphere * quad(lambda r: r ** (dim - 1) * np.sin(np.pi / 2 * r**2), 0, 1)[0]
    sign = {"upper": "", "lower": "-"}[bound]
    heating = f"pi * cos(pi*r) * cos(pi*t) + pi^2 * (cos(pi*r) + {dim - 1} * sinc) * sin(pi*t)"
    laplacian = f"t * (1 - t) * ({dim} * pi * cos(phase) - pi^2 * r^2 * sin(phase))"
    return {
        "mesh.ball.center": [0] * dim,
        "parameters.r": f"sqrt({' + '.join(f'{axis}^2' for axis in 'xyz'[:dim])})",
        "parameters.best_control": f"{adjoint_integral} / alpha * t * (t - 1)",
        "equation.source": f"{sign}({heating} - best_control)",
        "objective.target": f"{sign}(best_state + multiplier + (1 - 2*t) * sin(phase) + {laplacian})",
        "state_bounds": {bound: f"{sign}max(0.5, best_state)", "tolerance": 1e-4},
        "exact": {"state": f"{sign}best_state", "control": [f"{sign}best_control"]},
    }
