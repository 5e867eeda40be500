"""The cases' models on their groups of ranks, and the joint functional that they make."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from tao_ocp.errors import Findings, input_error
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.space import Space
from tao_ocp.mesh import build_mesh
from tao_ocp.objective.coordinates import rows_of
from tao_ocp.objective.joint.functional import JointFunctional
from tao_ocp.objective.joint.team import Plan, Team, plan_for
from tao_ocp.objective.joint.unknowns import JointUnknowns, Outline, outline_of
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import require_few_values, require_sqp
from tao_ocp.parallel import Array, Comm, maxima, on_root, settle
from tao_ocp.pde.sensors import Sensors
from tao_ocp.problem import MeshSpec, Problem
from tao_ocp.problem.helpers import Helper
from tao_ocp.problem.shares import share_of
from tao_ocp.runs.cases.members import Member
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.model import Model
from tao_ocp.runs.options import RunOptions
from tao_ocp.runs.sizing import mesh_size, steps_of


class CaseModel(Model):
    """A case to be optimised. The solver's goals have its share of the costs, and the stated ones all of them."""

    def __init__(self, member: Member, comm: Comm, *, allow_commands: bool, space: Space | None) -> None:
        stated = member.problem
        share = share_of(stated, member.share, is_corner=member.is_corner)
        is_new = not member.is_corner
        # The readings come after the checks, as only all cases together need to have enough of them.
        unmeasured = replace(share.problem, measurements=())
        super().__init__(unmeasured, comm, optimise=True, allow_commands=allow_commands, space=space, checked=is_new)
        if measurements := share.problem.measurements:
            self.exactly.problem = replace(self.exactly.problem, measurements=measurements)
            self.goals = self.goals_of(self.exactly.problem)
        self.problem = stated
        self.sensors = Sensors(self.equation, stated.mesh, stated.sensors)
        self.stated_goals = self.goals_of(stated)
        settle(comm, self.findings)
        self._member = member
        self._worst = dict(enumerate(share.worst, len(stated.unknowns)))
        for index, unknown in enumerate(self._worst, len(stated.constraints)):
            self.exactly.helpers.append(Helper(unknown, 1, self.exactly.parts[index]))
        self.exactly.depth += bool(self._worst)

    def outlines(self) -> list[Outline]:
        """Of its unknowns. A corner has the same as its case, but for its helpers."""
        member = self._member
        found = []
        for number, unknown in enumerate(self.unknowns.each):
            stated = unknown.stated
            identity: Hashable = stated.name
            if number in self._worst:
                identity = "worst", self._worst[number]
            elif stated.hidden:
                identity = "helper", member.name, number
            elif stated.per_case:
                identity = "own", member.base, stated.name
            found.append(outline_of(unknown, identity, member.base if stated.per_case else None))
        return found


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Some members, with the `models` of those that this rank's group works on. All is collective."""

    members: Sequence[Member]
    team: Team
    models: dict[int, Any]

    def functional(self) -> JointFunctional:
        """Raises InputError if the cases do not fit together."""
        outlines = self.team.gathered(lambda case: self.models[case].outlines())
        unknowns = JointUnknowns(self.team, outlines, {case: model.unknowns for case, model in self.models.items()})
        _require_readings([member.problem for member in self.members if not member.is_corner], unknowns)
        functional = self.joined(unknowns, self.team.each(lambda case: self.models[case].functional()))
        require_few_values(functional)
        return functional

    def joined(self, unknowns: JointUnknowns, functionals: dict[int, Functional]) -> JointFunctional:
        phases = [member.problem.time.phases if member.problem.time else () for member in self.members]
        return JointFunctional(self.team, unknowns, functionals, phases)

    def with_tight_helpers(self, unknowns: JointUnknowns, vector: Array) -> Array:
        """A joint vector with each helper on the maximum that it stands for. Raises StateError."""
        vectors = unknowns.of_cases(vector)
        whole = np.full(unknowns.count, -np.inf)

        def tighten(case: int) -> None:
            model = self.models[case]
            own = model.functional().coordinates.vector(with_tight_helpers(model, rows_of(vectors[case])))
            places = unknowns.places[case]
            # Cases differ only in the helper of a cost's worst case.
            whole[places] = np.maximum(whole[places], own)

        self.team.each(tighten)
        return maxima(self.team.comm, whole)[: unknowns.size]


class Crew:
    """The ranks of a run. It keeps their groups, and each group's meshes and models. All is collective."""

    def __init__(self, comm: Comm, options: RunOptions) -> None:
        self.comm = comm
        self.options = options
        self._groups: dict[tuple[int, ...], Comm] = {}
        self._spaces: dict[tuple[int, MeshSpec], Space] = {}
        self._models: dict[tuple[int, str], Model] = {}
        self._findings: dict[tuple[int, MeshSpec], Findings] = {}
        """Those that the meshes have brought."""
        self._nodes: dict[MeshSpec, float] = {}

    def ensemble(self, members: Sequence[Member], *, optimise: bool) -> Ensemble:
        for member in members if optimise else ():
            require_sqp(member.problem)
        team = self.team([member.problem for member in members], [member.label for member in members])

        def made(case: int) -> Model:
            member = members[case]
            if (known := self._models.get((id(team.group), member.name))) is not None:
                return known
            space = self._space(member.problem, team.group)
            if not optimise:
                return self.model(member.problem, team.group, checked=True)
            return self._adopted(CaseModel(member, team.group, allow_commands=self.options.allow_commands, space=space))

        models = team.each(made)
        for model in models.values():
            for warning in self._findings.get((id(team.group), model.problem.mesh), Findings()).warnings:
                model.findings.warn(warning.key, warning.cause, warning.hint)
        self._models = {(id(team.group), members[case].name): model for case, model in models.items()}
        return Ensemble(members, team, models)

    def model(self, problem: Problem, group: Comm, *, checked: bool = False, keeps_mesh: bool = True) -> Model:
        """One to simulate. Collective over the `group` alone."""
        space = self._spaces.get((id(group), problem.mesh))
        how = {"allow_commands": self.options.allow_commands, "checked": checked}
        return self._adopted(Model(problem, group, optimise=False, space=space, **how), keeps_mesh=keeps_mesh)

    def team(self, problems: Sequence[Problem], names: Sequence[str]) -> Team:
        """For a piece of work on each of these problems."""
        plan = self._plan(problems)
        colour = int(np.cumsum(plan.ranks).searchsorted(self.comm.rank, side="right"))
        if plan.ranks not in self._groups:
            self._groups[plan.ranks] = self._split(plan, colour)
        own = [case for case, group in enumerate(plan.groups) if group == colour]
        return Team(self.comm, self._groups[plan.ranks], own, names, self.options.interrupts.fall_into_step)

    def dismiss(self) -> None:
        """Free the groups' solvers and communicators, once nothing else holds their models."""
        self._models.clear()
        self._spaces.clear()
        for group in self._groups.values():
            if group is not self.comm:
                free_dropped_objects(group)
            if group not in (self.comm, MPI.COMM_SELF):
                group.Free()
        self._groups.clear()

    def _space(self, problem: Problem, group: Comm) -> Space:
        """The one that the group's cases on this mesh share, with the matrices that they have assembled."""
        key = id(group), problem.mesh
        if key not in self._spaces:
            findings = self._findings[key] = Findings()
            mesh = build_mesh(problem.mesh, group, findings, allow_commands=self.options.allow_commands)
            self._spaces[key] = Space(mesh, problem, findings)
            settle(group, findings)
        return self._spaces[key]

    def _split(self, plan: Plan, colour: int) -> Comm:
        if len(plan.ranks) == 1:
            return self.comm
        return MPI.COMM_SELF if max(plan.ranks) == 1 else self.comm.Split(colour)

    def _plan(self, problems: Sequence[Problem]) -> Plan:
        size = self.comm.size
        steps = [steps_of(problem) for problem in problems]
        is_even = len({problem.mesh for problem in problems}) == len(set(steps)) == 1 and not len(problems) % size
        if size == 1 or is_even:
            # The meshes' sizes cannot change this plan.
            return plan_for([1.0] * len(problems), steps, size)
        return plan_for([self._nodes_of(problem.mesh) for problem in problems], steps, size)

    def _nodes_of(self, mesh: MeshSpec) -> float:
        def count() -> float:
            try:
                return mesh_size(mesh, allow_commands=self.options.allow_commands).nodes
            except ValueError:
                # The case's own group will meet the fault again, and name the case.
                return 1.0

        if mesh not in self._nodes:
            self._nodes[mesh] = on_root(self.comm, count)
        return self._nodes[mesh]

    def _adopted(self, model: Model, *, keeps_mesh: bool = True) -> Model:
        if keeps_mesh:
            self._spaces[id(model.comm), model.problem.mesh] = model.where.space
        model.sweeps.on_step = partial(on_step, self.options, model.comm)
        return model


def _require_readings(problems: Sequence[Problem], unknowns: JointUnknowns) -> None:
    """A fit with no other cost and no constraint needs a reading for each value."""
    if all(problem.measurements and len(problem.costs) == 1 and not problem.constraints for problem in problems):
        readings = sum(len(measurement.values) for problem in problems for measurement in problem.measurements)
        values = sum(int((unknown.outline.lower < unknown.outline.upper).sum()) for unknown in unknowns.each)
        if values > readings:
            cause = f"{values:,} unknown values have only {readings:,} readings in all, and no cost to settle them"
            raise input_error("cases", cause, "use fewer, as with knots or without per_case, or add a [[cost]]")


def on_step(options: RunOptions, comm: Comm, sweep: str, done: int, steps: int) -> None:
    """Show the progress, and look for a signal together with the ranks of `comm`."""
    options.listener.step(sweep, done, steps)
    options.interrupts.poll(comm)
