"""Feedback, translated so that the equation reads only numbers which have one value on each step: *signals*.

Each largest part of a formula that is free of space, and reads a sensor or a state that is one number, becomes a
signal. So does each reading that such a part, or a rate, uses. A heater under a controller is then linear in a signal,
and all saturation lies in a small system of numbers.
"""

from collections.abc import Callable
from dataclasses import replace

from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, slot
from tao_ocp.problem.formulas.slots import (
    TIMING,
    at_end,
    further_in,
    kind_of,
    number_of,
    sensors_in,
    with_signals,
    with_variables,
)
from tao_ocp.problem.model import Boundary, Formula, Problem, Signal, State
from tao_ocp.problem.traversal import with_formulas


def with_feedback_named(problem: Problem) -> Problem:
    """The problem with its `signals`, and no sensor left in its equation or its rates."""
    first = sum(state.on is None for state in problem.states)
    signals: dict[Expr, Signal] = {}

    def namer(key: str) -> Callable[[Expr], Expr]:
        def named(expr: Expr) -> Expr:
            if expr.op == "variable" and kind_of(expr.payload) == "w":
                return expr
            expr = expr if expr.op == "variable" else reading(Formula(key, expr)).expr
            signals.setdefault(expr, Signal(f"w{first + len(signals)}new", Formula(key, expr)))
            return slot(signals[expr].slot)

        return named

    def reading(formula: Formula) -> Formula:
        named = namer(formula.key)
        return Formula(
            formula.key, with_variables(formula.expr, lambda n: named(slot(n)) if kind_of(n) == "s" else None)
        )

    def hoisted(formula: Formula) -> Formula:
        return Formula(formula.key, with_signals(formula.expr, namer(formula.key)))

    def of_state(state: State) -> State:
        return replace(state, rate=(hoisted if state.on else reading)(state.rate), heat=hoisted(state.heat))

    boundaries = tuple(map(_at_levels, problem.boundaries))
    parts = {"boundaries": with_formulas(boundaries, hoisted), "states": tuple(map(of_state, problem.states))}
    for name in ("equation", "contacts", "point_sources", "heaters", "enclosures"):
        parts[name] = with_formulas(getattr(problem, name), hoisted)
    return replace(problem, signals=tuple(signals.values()), **parts)  # type: ignore[arg-type]


def has_feedback(problem: Problem) -> bool:
    """Whether the source reads the state, or any part of the equation a sensor."""
    return "state" in problem.equation.source.expr.variables or bool(with_feedback_named(problem).signals)


def first_values(problem: Problem) -> dict[str, Expr]:
    """Roughly what each further state and each signal is at the start, by its kind and number."""

    def read(name: str) -> Expr | None:
        if kind_of(name) != "s":
            return ONE if name == "step" else ZERO if name in TIMING else None
        sensor = problem.sensors[number_of(name)]
        return problem.equation.initial.expr if sensor.is_plain else ZERO

    values = {state.slot: state.initial.expr for state in problem.states}
    return values | {
        signal.slot.removesuffix("new"): with_variables(signal.of.expr, read) for signal in problem.signals
    }


def _at_levels(boundary: Boundary) -> Boundary:
    """A fixed value holds at the end of a step."""
    value = boundary.value
    if value is None or not (further_in(value.expr) or sensors_in(value.expr)):
        return boundary
    return replace(boundary, value=Formula(value.key, at_end(value.expr, "new")))
