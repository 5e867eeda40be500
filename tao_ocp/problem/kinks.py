"""The kinks of a problem that bear on its optimum, and the problem with them rounded off."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

from tao_ocp.problem.formulas.expr import Expr
from tao_ocp.problem.formulas.rounding import Leap, kinks_in, leaps_of, moving_in, ramped, rounded
from tao_ocp.problem.formulas.slots import number_of, sensors_in, unknowns_in
from tao_ocp.problem.formulas.switches import jumping
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Constraint, Cost, Formula, Problem, Sensor
from tao_ocp.problem.traversal import formulas_in, with_formulas


@dataclass(frozen=True)
class Kink:
    """A node of abs, min or max in a cost, a constraint, a sensor or a law, and the region where that is evaluated."""

    formula: Formula
    node: Expr
    on: Groups | None


def read_sensors(problem: Problem) -> list[Sensor]:
    """Those that costs, constraints or readings use."""
    goals = formulas_in((problem.costs, problem.constraints))
    read = {number_of(name) for formula, _ in goals for name in sensors_in(formula.expr)}
    read |= {measurement.sensor for measurement in problem.measurements if measurement.sensor is not None}
    return [problem.sensors[number] for number in sorted(read)]


def bearing_on_optimum(problem: Problem) -> Iterator[Formula]:
    """The formulas of the costs, the constraints, their sensors and the equation."""
    goals = problem.costs, problem.constraints, tuple(read_sensors(problem))
    equation = problem.equation, problem.boundaries, problem.contacts, problem.point_sources, problem.heaters
    return (
        formula for formula, _ in formulas_in((goals, equation, problem.enclosures, problem.states, problem.signals))
    )


def goal_kinks(problem: Problem) -> Iterator[Kink]:
    owners: list[Cost | Constraint | Sensor] = [*problem.costs, *problem.constraints, *read_sensors(problem)]
    for owner in owners:
        on = ("domain",) if isinstance(owner, Sensor) and not owner.on else owner.on
        yield from (Kink(owner.of, node, on) for node in kinks_in(owner.of.expr))


def law_kinks(problem: Problem) -> Iterator[Kink]:
    """Those in rates and in feedback, such as a controller's saturation."""
    laws = [(state.rate, state.on) for state in problem.states] + [(signal.of, None) for signal in problem.signals]
    for formula, on in laws:
        yield from (Kink(formula, node, on) for node in kinks_in(formula.expr))


def is_saturation(kink: Kink, problem: Problem) -> bool:
    """Whether it is in feedback, or in the rate of a number; or in a controller's output, wherever that stands."""
    laws = [state.rate for state in problem.states if not state.on] + [signal.of for signal in problem.signals]
    outputs = (sensor.of.expr for sensor in problem.sensors if sensor.kind == "value")
    return kink.formula in laws or any(kink.node in kinks_in(output) for output in outputs)


def _materials(problem: Problem) -> list[Formula]:
    stated = problem.equation
    # A steady body stores no heat, unless it moves.
    stores = [stated.enthalpy or stated.capacity] * bool(problem.time or stated.velocity)
    return [*stores, *(formula for formula, _ in formulas_in(stated.diffusion))]


def material_leaps(problem: Problem) -> list[Leap]:
    """The states at which latent heat begins or ends, or the conductivity jumps."""
    enthalpy = problem.equation.enthalpy
    return [leap for f in _materials(problem) for leap in leaps_of(f.expr, is_enthalpy=f is enthalpy)]


def with_rounded_kinks(problem: Problem, widths: dict[Kink, float], soft: Collection[Kink] = ()) -> Problem:
    """The `soft` ones keep a slope far beyond the width."""

    def change(formula: Formula) -> Formula:
        own = {kink.node: width for kink, width in widths.items() if kink.formula == formula}
        softer = {kink.node for kink in soft if kink.formula == formula}
        return Formula(formula.key, rounded(formula.expr, own, softer)) if own else formula

    names = "costs", "constraints", "sensors", "states", "signals"
    return replace(problem, **{name: with_formulas(getattr(problem, name), change) for name in names})


def with_ramped_materials(problem: Problem, width: float) -> Problem:
    materials = _materials(problem)

    def change(formula: Formula) -> Formula:
        is_enthalpy = formula is problem.equation.enthalpy
        return Formula(formula.key, ramped(formula.expr, width, is_enthalpy=is_enthalpy))

    return replace(problem, equation=with_formulas(problem.equation, lambda f: change(f) if f in materials else f))


def roughness_of(problem: Problem, is_reached: Callable[[float], bool]) -> Iterator[str]:
    """In words, what keeps the objective or the constraints from having a continuous slope.

    A material's leap counts only if its state `is_reached`.
    """
    materials = [formula for formula, _ in formulas_in((problem.equation.capacity, problem.equation.enthalpy))]
    materials += _materials(problem)
    for formula in _materials(problem):
        for leap in leaps_of(formula.expr, is_enthalpy=formula is problem.equation.enthalpy):
            if leap.place.constant is None or is_reached(leap.place.constant):
                yield f"the leap of {formula.key} at state = {leap.place}"
    for formula in (formula for formula in bearing_on_optimum(problem) if formula not in materials):
        yield from (f"{node.op}(...) in {formula.key}" for node in kinks_in(formula.expr))
        yield from (f"the switch in {formula.key}" for _ in jumping(formula.expr, moving_in(formula.expr)))
        curves = (node for node in walk(formula.expr) if node.op == "curve" and moving_in(node))
        yield from (f"the curve {node.payload.name} in {formula.key}" for node in curves if node.payload.stated)
    for point in (*problem.point_sources, *read_sensors(problem)):
        if unknowns_in(*(axis.expr for axis in point.at)):  # type: ignore[attr-defined]
            yield f"{point.key}.at, where it crosses a cell's edge"  # type: ignore[attr-defined]
