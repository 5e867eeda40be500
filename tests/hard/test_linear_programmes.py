"""Seeded linear problems with equalities and inequalities, against SciPy on matrices that are made here."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import linprog, minimize
from solving import problem_of

from tao_ocp.runs.execution import RunOptions, run

CELLS = 4


class Draw:
    """A rod with two heated ends. The vector of unknowns is a schedule p, a schedule q, and a number c."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.steps = steps = int(random.integers(2, 9))
        self.size = 2 * steps + 1
        self.states = self._states()
        self.witness = random.uniform(-1, 1, self.size)
        self.constraints = []
        self.rows = []
        for _ in range(random.integers(2, 6)):
            self._add_constraint()
        self.slopes = random.normal(size=3)
        self.curvature = float(random.choice([0, 1]))

    def _states(self):
        """By step and node, the derivative of the state: lumped linear elements and backward Euler steps."""
        h, k = 1 / CELLS, 1 / self.steps
        mass = np.diag([h / 2, *[h] * (CELLS - 1), h / 2])
        differences = np.diff(np.eye(CELLS + 1), axis=0)
        state = np.zeros((CELLS + 1, self.size))
        states = []
        for step in range(self.steps):
            load = np.zeros_like(state)
            load[0, step] = load[-1, self.steps + step] = 1
            load[:, -1] = mass.diagonal()
            state = np.linalg.solve(mass / k + differences.T @ differences / h, mass @ state / k + load)
            states.append(state)
        return np.array(states)

    def _add_constraint(self):
        random = self.random
        units = np.eye(self.size)
        p, q = units[: self.steps], units[self.steps : -1]
        factor = round(random.normal(), 2)
        kinds = [
            ({"of": "middle"}, self.states[:, CELLS // 2]),
            ({"of": "middle", "when": "end"}, self.states[-1:, CELLS // 2]),
            ({"of": "state", "on": "domain", "when": "end"}, self.states[-1]),
            ({"of": "state", "on": "domain"}, self.states.reshape(-1, self.size)),
            ({"of": f"p + {factor} * q"}, p + factor * q),
            (
                {"of": f"p + {factor} * middle", "when": "total"},
                (p + factor * self.states[:, CELLS // 2]).mean(0)[None],
            ),
            ({"of": "c", "when": "end"}, units[-1:]),
        ]
        table, rows = kinds[random.integers(len(kinds))]
        values = rows @ self.witness
        if random.random() < 0.45:
            lower = upper = values.mean() + random.choice([0, 0, 0.5])
        else:
            lower = values.min() + random.uniform(-0.2, 0.4)
            upper = max(lower + 0.05, values.max() + random.uniform(-0.4, 0.2))
        self.constraints.append(table | {"lower": float(lower), "upper": float(upper)})
        self.rows.append((rows, lower, upper))

    def document(self):
        first, second, third = self.slopes
        schedule = {"varies": "time", "lower": -2, "upper": 2}
        return {
            "mesh": {"box": [[0], [1]], "cells": CELLS},
            "time": {"end": 1, "steps": self.steps, "scheme": "dg0"},
            "equation": {"lumped": True, "source": "c"},
            "boundary": [{"on": "xmin", "flux": "p"}, {"on": "xmax", "flux": "q"}],
            "unknowns": {"p": schedule, "q": schedule, "c": {"lower": -2, "upper": 2}},
            "sensors": {"middle": {"at": [0.5]}},
            "cost": [
                {"of": f"10 + {first} * p + {second} * middle + {third} * c + {self.curvature} * (p^2 + q^2 + c^2)"}
            ],
            "constraint": self.constraints,
        }

    def limits(self):
        """A and b, for A v ≤ b."""
        matrix = np.vstack([sign * rows for rows, *_ in self.rows for sign in (-1, 1)])
        sides = [np.full(len(rows), bound) for rows, lower, upper in self.rows for bound in (-lower, upper)]
        return matrix, np.concatenate(sides)

    def least_violation(self):
        matrix, sides = self.limits()
        bounds = [(-2, 2)] * self.size + [(0, None)]
        return linprog(
            np.eye(self.size + 1)[-1], np.column_stack([matrix, -np.ones(len(sides))]), sides, bounds=bounds
        ).fun

    def optimum(self):
        matrix, sides = self.limits()
        first, second, third = self.slopes
        gradient = second * self.states[:, CELLS // 2].mean(axis=0)
        gradient[: self.steps] += first / self.steps
        gradient[-1] += third
        found = linprog(gradient, matrix, sides, bounds=(-2, 2))
        if not self.curvature:
            return 10 + found.fun
        weights = np.append(np.full(2 * self.steps, 1 / self.steps), 1.0)
        held = {"type": "ineq", "fun": lambda v: sides + 1e-9 - matrix @ v, "jac": lambda v: -matrix}
        found = minimize(
            lambda v: (gradient @ v + weights @ v**2, gradient + 2 * weights * v),
            found.x,
            jac=True,
            method="SLSQP",
            bounds=[(-2, 2)] * self.size,
            constraints=held,
            options={"ftol": 1e-13, "maxiter": 500},
        )
        return 10 + found.fun


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("seed", [*range(16), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 80))])
def test_feasibility_and_objective_agree_with_scipy(seed):
    draw = Draw(seed)
    violation = draw.least_violation()
    summary = run(problem_of(draw.document()), MPI.COMM_WORLD, RunOptions(None), optimise=True)
    if violation < 1e-9:
        assert summary["converged"], summary["reason"]
        assert summary["objective"] == pytest.approx(draw.optimum(), rel=2e-5)
    elif violation > 1e-3:
        assert summary["reason"].startswith("not feasible") and "no proof" not in summary["reason"]
    else:
        # Within the tolerances, either verdict is true.
        assert summary["converged"] or summary["reason"].startswith("not feasible")


def test_the_draws_are_of_both_kinds():
    violations = np.array([Draw(seed).least_violation() for seed in range(80)])
    assert np.count_nonzero(violations < 1e-9) >= 25 and np.count_nonzero(violations > 1e-3) >= 25
