"""The true J of problems whose optimum is known, by quadrature of their formulas."""

import numpy as np

from tao_ocp.problem import Evaluator


def _gauss(low, high, parts):
    points, weights = np.polynomial.legendre.leggauss(4)
    edges = np.linspace(low, high, parts + 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


def true_objective(problem):
    if problem.mesh.kind == "ball":
        radii, weights = _gauss(0, problem.mesh.radius, 200)
        axes, weights = [radii, 0 * radii], 2 * np.pi * radii * weights
    else:
        (x, along), (y, across) = (_gauss(*ends, 64) for ends in zip(*problem.mesh.box, strict=True))
        axes, weights = np.meshgrid(x, y), np.outer(across, along)
    times = zip(*_gauss(0, problem.time.points[-1], 32), strict=True) if problem.time else [(0, 1)]
    misfit = Evaluator(problem.exact.state.expr - problem.targets[0].target.expr, axes)
    control, alpha = Evaluator(problem.exact.control[0].expr, axes), problem.shorthand.control.alpha
    measure = 1 if problem.shorthand.control.actuators else weights
    return sum(
        share * (np.sum(weights * misfit(t) ** 2) + alpha * np.sum(measure * control(t) ** 2)) / 2 for t, share in times
    )
