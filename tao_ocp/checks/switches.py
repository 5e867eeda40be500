"""Formulas that jump as the state or an unknown moves. No derivative sees a jump, and so no optimiser does."""

from collections.abc import Iterator

import numpy as np

from tao_ocp.errors import Findings
from tao_ocp.problem import Evaluator, Expr, Formula, Problem, constant
from tao_ocp.problem.formulas.expr import ONE, ZERO, slot
from tao_ocp.problem.formulas.operations import COMPARISONS
from tao_ocp.problem.formulas.properties import is_jumping_curve
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, number_of, sensors_in, source_of, with_variables
from tao_ocp.problem.formulas.traversal import rewrite, walk
from tao_ocp.problem.traversal import formulas_in

# Published formulas in pieces are rounded, so their pieces may miss each other by this share.
_ROUNDED = 1e-2
_DRAWS, _MOST_SWITCHES = 40, 50
_MAGNITUDES = np.geomspace(1e-9, 1e12, 85)


def warn_of_jumps(problem: Problem, findings: Findings) -> None:
    stated = problem.equation
    # A material's jump at some state is integrated over the state, and so has an exact derivative.
    materials = [formula for formula, _ in formulas_in((stated.capacity, stated.enthalpy, stated.diffusion))]
    for formula in _bearing_on_optimum(problem):
        for moving in _jumps(formula.expr):
            if formula not in materials or not any(source_of(name) in LEVELS for name in moving):
                findings.warn(
                    formula.key,
                    "jumps as the state or an unknown moves. The optimiser goes by slopes and does not see a jump, "
                    "so its result may be no optimum",
                    "smooth the switch, as with (1 + tanh((a - b) / width)) / 2 for a > b, or state a [[constraint]]",
                )
                break


def _bearing_on_optimum(problem: Problem) -> Iterator[Formula]:
    goals = [formula for formula, _ in formulas_in((problem.costs, problem.constraints))]
    read = {number_of(name) for formula in goals for name in sensors_in(formula.expr)}
    read |= {measurement.sensor for measurement in problem.measurements if measurement.sensor is not None}
    sensors = tuple(problem.sensors[number] for number in sorted(read))
    parts = problem.equation, problem.boundaries, problem.contacts, problem.point_sources, problem.heaters, sensors
    yield from goals
    yield from (formula for formula, _ in formulas_in(parts))


def _moving(expr: Expr) -> list[str]:
    return sorted(name for name in expr.variables if kind_of(name) or source_of(name) in LEVELS)


def _jumps(expr: Expr) -> Iterator[list[str]]:
    """For each switch across which the value jumps, the variables that throw it."""
    if not _moving(expr):
        return
    expr = rewrite(expr, lambda n: sum(n.args, ZERO) if n.op == "table" else ONE if n.op == "data" else n)
    nodes = [node for node in walk(expr) if _moving(node)]
    for node in nodes:
        if node.op in ("floor", "ceil", "mod") or (is_jumping_curve(node) and node.payload.stated):
            yield _moving(node)
    for node in [node for node in nodes if node.op in (*COMPARISONS, "sign")][:_MOST_SWITCHES]:
        if _differs_across(expr, node):
            yield _moving(node)


def _differs_across(expr: Expr, switch: Expr) -> bool:
    """Whether it matters how the switch stands, at random points on its threshold."""
    names = {name: f"p{index}" for index, name in enumerate(sorted(expr.variables))}

    def evaluator(part: Expr) -> Evaluator:
        return Evaluator(with_variables(part, lambda name: slot(names[name])), ())

    margin = evaluator(switch.args[0] if switch.op == "sign" else switch.args[0] - switch.args[1])
    random, moved = np.random.default_rng(0), names[_moving(switch)[0]]
    given = {name: 10 ** random.uniform(-3, 4, (_DRAWS, 1)) for name in names.values()}

    def sides(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(margin(0.0, **given | {moved: values}), (_DRAWS, values.shape[1])) > 0

    grid = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
    flips = np.diff(sides(grid[None]), axis=1)
    last = len(grid) - 2 - flips[:, ::-1].argmax(axis=1)[:, None]
    low, high = grid[last], grid[last + 1]
    for _ in range(60):
        middle = (low + high) / 2
        below = sides(middle) == sides(low)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    off, on = (
        evaluator(rewrite(expr, lambda node, stand=stand: constant(stand) if node is switch else node))  # type: ignore[misc]
        for stand in (-float(switch.op == "sign"), 1.0)
    )
    at, beside = given | {moved: low}, given | {moved: low + 1e-4 * np.abs(low) + 1e-9}
    first, second = off(0.0, **at), on(0.0, **at)
    slack = _ROUNDED * np.maximum(np.abs(first), np.abs(second))
    slack = slack + np.abs(off(0.0, **beside) - first) + np.abs(on(0.0, **beside) - second)
    return bool((flips.any(axis=1)[:, None] & (np.abs(first - second) > slack)).any())
