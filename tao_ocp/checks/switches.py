"""Formulas that jump as the state or an unknown moves. No derivative sees a jump, and so no optimiser does."""

from tao_ocp.errors import Findings
from tao_ocp.problem import Formula, Problem
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, number_of, sensors_in, source_of
from tao_ocp.problem.formulas.switches import jumping
from tao_ocp.problem.helpers import Exactly
from tao_ocp.problem.kinks import bearing_on_optimum
from tao_ocp.problem.traversal import formulas_in


def warn_of_jumps(problem: Problem, findings: Findings) -> None:
    stated = problem.equation
    # A material's jump at some state is integrated over the state, and so has an exact derivative.
    materials = [formula for formula, _ in formulas_in((stated.capacity, stated.enthalpy, stated.diffusion))]
    for formula in bearing_on_optimum(problem):
        states = frozenset(name for name in formula.expr.variables if source_of(name) in LEVELS)
        moving = states | {name for name in formula.expr.variables if kind_of(name)}
        if any(formula not in materials or not states & thrown for thrown in jumping(formula.expr, moving)):
            findings.warn(
                formula.key,
                "jumps as the state or an unknown moves. The optimiser goes by slopes and does not see a jump, "
                "so its result may be no optimum",
                "smooth the switch, as with (1 + tanh((a - b) / width)) / 2 for a > b, or state a [[constraint]]",
            )


def warn_of_kinks(exactly: Exactly, findings: Findings) -> None:
    cause = (
        "has a kink where the greatest or least value moves to another place, time or argument. The optimiser "
        "goes by slopes, and may stall there"
    )
    hint = "a max, range, peak or abs is held exactly only where it is to be small, and a min where it is to be large"
    for key in exactly.kinks:
        findings.warn(key, cause, hint)
