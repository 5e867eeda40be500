"""The small model as SQP keeps it from one choice to the next: of one problem, or put together from several cases."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tao_ocp.objective.joint.functional import ByCase, JointLagrangian, JointTrial
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, summed
from tao_ocp.reduced.basis import FINE, Basis
from tao_ocp.reduced.chain import Chain
from tao_ocp.reduced.joint import joint_order
from tao_ocp.reduced.joint_chain import Condensed, JointChain, cheapest_stages
from tao_ocp.reduced.model import Curvature, SmallModel
from tao_ocp.reduced.responses import add_random_answers, response_basis
from tao_ocp.reduced.variables import Gathering

# Beyond so many space-time nodes, the nonlinear terms are at first projected on so many spans of time.
_EVERY_STEP = 200_000
_FIRST_SPANS = 8
# A row of the subproblem has about twice as many entries as the basis has functions, and so many more.
_BORN = 60
# A model that is projected anew on every step costs the square of its basis. So it is probed only to the first share,
# and a step teaches it down to the second at least.
_PROBED = 1e-3
_COARSEST = 3e-3
# If the basis missed this share of a step's change, the step went where the model is blind. Learning that direction
# alone would only send the next step along another.
_BLIND = 0.2


class Linearisation:
    """The basis of one problem, and its small model at the latest choice. All is collective."""

    def __init__(self, trial: Trial, probes: Sequence[Array], basis: Basis | None) -> None:
        """Without a `basis` it makes one, for changes of the sizes in `probes`."""
        self._functional = functional = trial.functional
        self._gathering = Gathering(functional.coordinates, functional.unknowns.each)
        where = functional.where
        nonlinear = functional.equation.nonlinear
        is_dear = nonlinear and not nonlinear.varies and where.nodes.total * where.grid.steps > _EVERY_STEP
        self._spans = _FIRST_SPANS if is_dear else where.grid.steps
        """Of time, on each of which the nonlinear terms are projected once."""
        self.basis = basis or response_basis(trial, probes, _PROBED if self._is_sparing else FINE)
        self._probes = probes
        self._missed = 0.0
        """The share of the last step's change that the basis lacked."""
        self._model: SmallModel | None = None
        least = functional.coordinates.vector(lambda part: part.is_priced * part.lowest_mass)
        self.least_curvatures = least * functional.coordinates.weights()
        """A diagonal below the Hessian, for this rank's values."""
        self.row_width = float(min(functional.unknowns.count, 2 * self.basis.size + _BORN))

    @property
    def _is_sparing(self) -> bool:
        """Whether more functions cost more than they save. A fit needs them all, for its covariance."""
        functional = self._functional
        on_every_step = functional.equation.nonlinear is not None and self._spans >= functional.where.grid.steps
        return on_every_step and not functional.goals.misfit

    @property
    def size(self) -> int:
        """Of the basis."""
        return self.basis.size

    @property
    def starts(self) -> list[float]:
        """Of the model's stages, as shares of the steps."""
        assert self._model is not None
        return [steps.start / self._functional.where.grid.steps for steps in self._model.stages]

    def double_spans(self) -> None:
        self._spans = min(2 * self._spans, self._functional.where.grid.steps + 1)

    def learn(self, before: Trial, after: Trial, harmless: float) -> None:
        """Let the basis take in what it missed of the state's change. It may leave out a `harmless` share."""
        if not (self._functional.where.grid.steady and self._functional.acting_pointwise):
            noise = (10 * max(before.accuracy, after.accuracy)) ** 2 * self.basis.square(after.levels[-1:])
            share = min(max(harmless, FINE), _COARSEST) if self._is_sparing else FINE
            change = after.levels[1:] - before.levels[1:]
            self._missed = self.basis.learn(change, share, known=noise * min(len(after.levels), 100))

    def probe_if_blind(self, trial: Trial) -> bool:
        """After a poor step from this trial, widen the basis if that is to blame. Returns whether it was."""
        is_blind = self._missed > _BLIND and bool(self._functional.acting_pointwise)
        self._missed = 0.0
        if is_blind:
            add_random_answers(self.basis, trial, self._probes, FINE)
        return is_blind

    def renew(self, lagrangian: Lagrangian, *, curved: bool) -> Chain:
        """The Hessian at another choice. Unless `curved`, only the costs give curvature."""
        functional = self._functional
        self._trial = trial = lagrangian.trial
        is_new = self._model is None or self._model.size != self.basis.size
        if functional.where.grid.steady and functional.acting_pointwise and self._model is not None:
            # The exact responses are as cheap as any basis, but hold for one choice only.
            self.basis = response_basis(trial, [])
            is_new = True
        if is_new:
            self._model = None
            self._model = SmallModel(functional, self.basis.rows)
        assert self._model is not None
        if is_new or functional.equation.nonlinear or functional.pointwise or functional.goals.is_pointwise:
            pointwise = lagrangian.curvature if curved else partial(trial.direct_curvature, trial.weights)
            curvature = Curvature(pointwise, lagrangian.adjoint if curved else None, prices=True)
            self._model.linearise(trial, curvature, self._spans)
        return self._model.chain

    def rows(self, chosen: Any) -> Iterator[tuple[Any, Array]]:
        """For each stage, those of this rank's `chosen` rows that it adds to, and their derivatives by its point."""
        assert self._model is not None
        return self._model.rows(chosen)

    def predicted(self, step: Array) -> tuple[Array, Any]:
        """For a step of all values, the change of all this rank's rows, and of the state if it is needed."""
        assert self._model is not None
        functional = self._functional
        guides = functional.sweeps.forward.iterates and not functional.where.grid.steady
        if not (guides or functional.goals.limits):
            return np.zeros(0), None
        inner = self._model.levels(self._model.chain.points(step))
        tangent = Tangent(self._trial, self._gathering.scattered(step), 0.0, inner)
        return tangent.changes(), tangent.levels if guides else None


class JointLinearisation:
    """That of several cases: each group keeps those of its own, and all ranks have the chain that they make."""

    def __init__(self, trial: JointTrial, probes: Sequence[Array], bases: dict[int, Basis]) -> None:
        self._functional = functional = trial.functional
        self._team = functional.team
        sizes = [functional.unknowns.of_cases(probe) for probe in probes]

        def made(case: int) -> Linearisation:
            own = [size[case] for size in sizes if summed(self._team.group, np.abs(size[case]).sum(keepdims=True))[0]]
            return Linearisation(trial.cases[case], own, bases.get(case))

        self._cases = self._team.each(made)
        self._orders = self._team.each(lambda case: joint_order(functional, case))
        self._chains: dict[int, Chain] = {}
        self._condensed: dict[int, Condensed] = {}
        self._joint: JointChain | None = None
        least = {case: own.least_curvatures for case, own in self._cases.items()}
        self.least_curvatures = functional.unknowns.summed(least)
        functions = self._team.gathered(lambda case: self._cases[case].size)
        self.size = max(functions)
        """Of the largest basis."""
        # The rows of all cases go into one programme.
        width = min(functional.unknowns.count, 2 * sum(functions) + _BORN)
        self.row_width = width * math.sqrt(len(functions))

    @property
    def basis(self) -> dict[int, Basis]:
        """Of this group's cases."""
        return {case: own.basis for case, own in self._cases.items()}

    def double_spans(self) -> None:
        for own in self._cases.values():
            own.double_spans()

    def learn(self, before: JointTrial, after: JointTrial, harmless: float) -> None:
        self._team.each(lambda case: self._cases[case].learn(before.cases[case], after.cases[case], harmless))

    def probe_if_blind(self, trial: JointTrial) -> bool:
        return any(self._team.gathered(lambda case: self._cases[case].probe_if_blind(trial.cases[case])))

    def renew(self, lagrangian: JointLagrangian, *, curved: bool) -> Chain:
        team = self._team
        before = self._chains
        self._chains = chains = team.each(lambda case: self._cases[case].renew(lagrangian.cases[case], curved=curved))
        own = {case: (self._cases[case].size, len(c.stages), c is before.get(case)) for case, c in chains.items()}
        functions, stages, are_kept = zip(*team.shared(own), strict=True)
        if self._joint is None or not all(are_kept):
            self.size = max(functions)
            values = self._functional.unknowns.count
            count, _ = cheapest_stages(values, sum(functions), max(stages))
            self._condensed = team.each(lambda c: Condensed(chains[c], self._cases[c].starts, self._orders[c], count))
            self._joint = JointChain(team.shared({case: one.blocks for case, one in self._condensed.items()}), values)
        return self._joint.chain

    def rows(self, chosen: Any) -> Iterator[tuple[Any, Array]]:
        joint = self._joint
        assert joint is not None
        numbers = [[np.zeros(0, np.intp)] for _ in joint.chain.stages]
        matrices = [[np.zeros((0, len(stage.hessian)))] for stage in joint.chain.stages]

        def add(case: int) -> None:
            span = self._functional.goals.spans[case]
            for stage, rows, slopes in self._condensed[case].rows(self._cases[case].rows(chosen[span])):
                numbers[stage].append(span.start + rows)
                matrices[stage].append(np.zeros((len(rows), matrices[stage][0].shape[1])))
                matrices[stage][-1][:, joint.columns[stage][case]] = slopes

        self._team.each(add)
        return zip(map(np.concatenate, numbers), map(np.vstack, matrices), strict=True)

    def predicted(self, step: Array) -> tuple[Array, Any]:
        found = self._team.each(lambda case: self._cases[case].predicted(step[self._orders[case]]))
        changes = self._functional.goals.joined({case: own[0] for case, own in found.items()})
        return changes, ByCase({case: own[1] for case, own in found.items()})


def linearisation_at(trial: Trial, probes: Sequence[Array], basis: Any) -> Any:
    """That of one problem, or of several cases. It may go on with the `basis` of an earlier one."""
    if isinstance(trial, JointTrial):
        return JointLinearisation(trial, probes, basis or {})
    return Linearisation(trial, probes, basis)
