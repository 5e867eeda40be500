"""One fit over the readings of all cases."""

from dataclasses import replace

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.joint.functional import JointTrial
from tao_ocp.parallel import Array
from tao_ocp.reduced.joint import joint_order
from tao_ocp.reduced.linear_fit import LinearFit
from tao_ocp.results.fit import Fit, Observed
from tao_ocp.results.responses import changes_along, modelled
from tao_ocp.runs.cases.crew import Ensemble
from tao_ocp.runs.tasks import Answer


def joint_fit(ensemble: Ensemble, trial: JointTrial, linear: LinearFit, answers: dict[int, Answer]) -> Fit:
    """Collective. It also adds the standard errors to the `answers` of this group's cases."""
    team = ensemble.team
    members = ensemble.members
    models = ensemble.models
    functional = trial.functional
    is_measured = [bool(member.problem.measurements) and not member.is_corner for member in members]
    orders = team.each(lambda case: joint_order(functional, case))
    stated = {case: answer.solution.chosen.trial for case, answer in answers.items()}

    def values_of(case: int) -> list[Array]:
        return modelled(members[case].problem, models[case].sensors, stated[case]) if is_measured[case] else []

    def changes(directions: Array) -> Array:
        def of_case(case: int) -> Array:
            if not is_measured[case]:
                return directions[:0]
            return changes_along(members[case].problem, models[case].sensors, stated[case], directions[orders[case]])

        return np.vstack(team.gathered(of_case))

    sides: dict[Discrete, str] = {}
    own = {c: list(map(answers[c].solution.chosen.bound_reached, models[c].unknowns.each)) for c in answers}
    for unknowns, reached in zip(functional.unknowns.members, team.shared(own), strict=True):
        sides |= {unknown: side for unknown, side in zip(unknowns, reached, strict=True) if side}
    measured = [member for member, flag in zip(members, is_measured, strict=True) if flag]
    measurements = tuple(
        replace(one, key=f"cases.{member.name}.{one.key}", name=name_in_case(one.name, member.name))
        for member in measured
        for one in member.problem.measurements
    )
    problem = replace(measured[0].problem, measurements=measurements, curves=())
    observed = Observed([part for parts in team.gathered(values_of) for part in parts], changes)
    fit = Fit(problem, trial, observed, lambda unknown: sides.get(unknown, ""), *linear.uncertainty())
    sensors = fit.scatter.summary()["sensors"]
    for case, answer in answers.items():
        if is_measured[case]:
            record = answer.more["fit"]
            names = list(record["sensors"])
            record |= fit.of_case(members[case].problem, stated[case], orders[case]).summary()
            record["sensors"] = {name: sensors[name_in_case(name, members[case].name)] for name in names}
    return fit


def name_in_case(name: str, case: str) -> str:
    return f"{name} ({case})"
