"""One θ-step by PETSc TS: M (yₙ - yₙ₋₁)/k + A Y + N(yₙ₋₁, Y) = load, for the stage Y.

The same step serves the state, the tangent and, transposed, the adjoint. If the matrix is the same for all
steps, a step is one linear solve. Otherwise SNES runs Newton's method with a matrix that is renewed only
when the iteration slows down, and a step that fails is repeated with full Newton and a line search.
"""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from tao_ocp.errors import StateError
from tao_ocp.fem.matrix import wrap
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.line_search import step_length
from tao_ocp.pde.step_judge import OVERFLOW, StepJudge
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.petsc_options import default_options

_ROUNDING = 4 * np.finfo(float).eps
_Reason = PETSc.SNES.ConvergedReason
_Solvers = tuple[PETSc.TS, PETSc.SNES]


@dataclass
class Step:
    index: int
    load: Array
    accuracy: float
    choice: Choice | None = None
    """If it is given, N itself is part of the step, rather than its derivative `slope`."""
    slope: Any = None
    guess: Array | None = None
    """A first guess for the stage. Its values at the Dirichlet nodes are kept."""


class Stepper:
    def __init__(self, equation: DiscreteEquation, prefix: str, *, sweeps: int, transposed: bool = False) -> None:
        self._equation, self._prefix, self._transposed = equation, prefix, transposed
        self._where = where = equation.where
        lags = (equation.nonlinear is not None or equation.has_acting_fields) and not where.grid.steady
        solves = sweeps * where.grid.steps
        # While a field is optimised, its loads have too many shapes for old solutions to repay their reading.
        recycles = sweeps == 1 or not equation.inputs.fields
        self.matrix = StepMatrix(
            equation,
            prefix,
            solves=solves,
            transposed=transposed,
            lags=lags,
            recycles=recycles,
            radiates=bool(equation.radiations),
        )
        self.level = np.zeros(where.layout.owned)
        """The solution at the current time level, which `advance` moves on."""
        self.temperature = where.layout.temperature(self.level)
        self.linear_iterations = self.linear_solves = 0
        self._level_vec = wrap(where.space, self.temperature)
        self._quick = self._create(careful=False)
        self._careful: _Solvers | None = None
        self._times, self._sizes = where.grid.times.tolist(), where.grid.sizes.tolist()
        self._held_shift, self._latest_index = 0.0, 0
        self._previous_change: Array | None = None
        self._reached = self.temperature, self.temperature
        """The least and the greatest value of each node in the line searches of this step."""
        loose = lags and bool(equation.radiations)
        self._judge = StepJudge(where.nodes.total, gradual=equation.gradual, patience=self._patience(), loose=loose)

    def _patience(self) -> int:
        """Newton's method may move a melting front by as little as a cell in an iteration."""
        across = round(self._where.nodes.total ** (1 / self._where.mesh.dim))
        return 100 + 4 * across * self._has_fronts

    @property
    def _has_fronts(self) -> bool:
        return self._equation.quasilinear or self._equation.has_acting_fields

    @property
    def iterates(self) -> bool:
        """Whether a good first guess saves work."""
        return not (self._equation.constant and (self.matrix.direct or self.matrix.setups == 0))

    def advance(self, step: Step) -> None:
        """The caller silences NumPy's warnings, as an overflow is dealt with here."""
        if abs(step.index - self._latest_index) != 1:
            self._judge.forget_contraction()
        self._step, self._latest_index = step, step.index
        self._start = start = self.temperature.copy()
        self._reached, self._previous_change = (start, start), None
        failure = self._attempt(self._quick)
        if failure and not self._equation.constant:
            if step.guess is not None:
                fixed = self._equation.dirichlet.nodes
                prescribed, step.guess = step.guess[fixed], start.copy()
                step.guess[fixed] = prescribed
            self._careful = self._careful or self._create(careful=True)
            failure = self._attempt(self._careful, start)
        while failure == _Reason.DIVERGED_LINEAR_SOLVE and self.matrix.escalate():
            failure = self._attempt(self._careful or self._quick, start)
        if failure:
            self._judge.renew = True
            grid = self._where.grid
            if self._equation.quasilinear and step.choice:
                # Beyond a state without conductivity there is no solution, and the iterates gather before it.
                for beyond in (start + 1.1 * (extreme - start) for extreme in self._reached):
                    self._equation.materials.check(step.index + 1, beyond, start, step.choice, on_the_way=True)
            remedy = "Shorter steps may help"
            if grid.steady:
                remedy = "Check that the heat has a way out, and set equation.initial near the expected state"
            raise StateError(f"{grid.describe(step.index)} failed: {_explain(failure)}. {remedy}.")

    def _attempt(self, solvers: _Solvers, restart: Array | None = None) -> int:
        """Returns zero, or SNES's reason for failing."""
        (ts, snes), index = solvers, self._step.index
        if restart is not None:
            self.temperature[:] = restart
        self._judge.begin(careful=solvers is not self._quick, nonlinear=self._step.choice is not None)
        snes.setKSP(self.matrix.ksp)
        ts.setTime(self._times[index])
        ts.setTimeStep(self._sizes[index])
        ts.setStepNumber(index)
        ts.setConvergedReason(0)
        ts.step()
        self.linear_iterations += snes.getLinearSolveIterations()
        self.linear_solves += snes.getIterationNumber()
        if self._judge.overflow:
            return OVERFLOW
        if ts.getConvergedReason() < 0:
            return min(int(snes.getConvergedReason()), -1)
        ts.monitor(index + 1, self._times[index + 1], self._level_vec)
        return 0

    def _create(self, *, careful: bool) -> _Solvers:
        # PETSc holds the callbacks, so a strong reference here would keep every stepper alive for good.
        this = weakref.proxy(self)
        ts = PETSc.TS().create(self._where.comm)
        ts.setOptionsPrefix(self._prefix)
        ts.setType("theta")
        ts.setIFunction(lambda _, __, *vectors: this._residual(*vectors), self._level_vec.duplicate())
        ts.setIJacobian(lambda _, __, y, ___, shift, *____: this._jacobian(y, shift), *self.matrix.operators)
        ts.setSolution(self._level_vec)
        ts.setMaxSteps(self._where.grid.steps + 1)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(0)
        snes = ts.getSNES()
        # This KSP is replaced in each step, but reads the options first, and its default ILU would refuse some of them.
        snes.getKSP().getPC().setType("none")
        snes.setInitialGuess(lambda _, stage: this._first_guess(stage))
        defaults = {"snes_type": "ksponly"}
        if not self._equation.constant:
            own_search = careful and self._has_fronts
            search = "bt" if careful and not own_search else "none"
            defaults = {
                "snes_type": "newtonls",
                "snes_linesearch_type": search,
                "snes_max_it": str(2 * self._patience()),
                "snes_stol": "0",
            }
            if own_search:
                snes.setLineSearchPreCheck(lambda stage, update: this._shorten(stage, update))
            elif careful:
                defaults["snes_linesearch_order"] = "2"
                # Older versions cap the step's Euclidean norm, which would depend on the units.
                if PETSc.Sys.getVersion() < (3, 24, 0):
                    defaults["snes_linesearch_maxstep"] = "1e300"
            snes.setConvergenceTest(lambda _, iteration, norms: this._judge.verdict(iteration, norms[2]))
        with default_options(self._prefix, defaults):
            ts.setFromOptions()
        # The adjoint is exact for this scheme alone, so options do not change it.
        ts.setType("theta")
        ts.setTheta(self._where.grid.theta)
        ts.setThetaEndpoint(False)
        ts.setUp()
        return ts, snes

    def _first_guess(self, stage: PETSc.Vec) -> None:
        if self._step.guess is not None:
            stage.array[:] = self._step.guess

    def _residual(self, stage: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        equation, step, values = self._equation, self._step, stage.array_r
        if self._judge.foresees_success:
            result.set(0.0)
            return
        terms = self._terms(values, rate.array_r)
        self._sum(terms, result.array)
        if equation.constant and self.matrix.setups and self.matrix.direct:
            return
        # The residual is judged beside the terms that cancel in it, which makes the test free of units.
        rounded = self.matrix.diagonal * values
        if equation.radiations and step.choice:
            # Radiation is rounded like the absolute temperature, also where the state is near 0 °C.
            rounded = self.matrix.diagonal * (values - equation.enclosures[0].stated.absolute_zero)
        squares = np.array([sum(term @ term for term in (step.load, *terms)), rounded @ rounded])
        size, rounding = np.sqrt(summed(self._where.comm, squares))
        self._judge.target = max(step.accuracy * size, _ROUNDING * rounding)

    def _sum(self, terms: list[Array], out: Array) -> Array:
        np.subtract(terms[0], self._step.load, out=out)
        for term in terms[1:]:
            out += term
        out[self._equation.dirichlet.nodes] = 0
        return out

    def _terms(self, stage: Array, rate: Array) -> list[Array]:
        equation, step = self._equation, self._step
        terms = [equation.stiffness.apply(step.index, stage, self._transposed)]
        # A step without a guess starts at the old level, where the rate is zero.
        if not equation.constant or step.guess is not None:
            terms.append(equation.mass.apply(step.index, rate, self._transposed and not equation.symmetric_mass))
        if step.slope is not None:
            terms.append(step.slope.apply(stage, self._transposed))
        elif step.choice:
            terms.extend(self._nonlinear_terms(stage))
        return terms

    def _nonlinear_terms(self, stage: Array) -> list[Array]:
        step = self._step
        assert step.choice is not None
        if self._equation.nonlinear is None:
            return []
        return list(self._equation.nonlinear_parts(step.index, self._start, stage, step.choice))

    def _nonlinear_slope(self, stage: Array) -> Any:
        step = self._step
        assert step.choice is not None
        now = self._equation.linearised(step.index, self._start, stage, step.choice)
        return now.by_stage if now else None

    def _length(self, residual: Callable[[float], Array], direction: Array) -> float:
        return step_length(self._where.comm, residual, direction, self._previous_change)

    def _shorten(self, stage: PETSc.Vec, update: PETSc.Vec) -> bool:
        """SNES subtracts `update` from the stage."""
        grid, values, direction = self._where.grid, np.array(stage.array_r), -update.array_r
        shift = 1 / (grid.theta * grid.sizes[self._step.index])

        def residual(length: float) -> Array:
            trial = values + length * direction
            return self._sum(self._terms(trial, shift * (trial - self._start)), np.empty(len(trial)))

        if self._step.choice:
            length = self._length(residual, direction)
            update.scale(length)
            self._previous_change = length * direction
            low, high = self._reached
            self._reached = np.fmin(low, values + length * direction), np.fmax(high, values + length * direction)
        return True

    def _jacobian(self, stage: PETSc.Vec, shift: float) -> None:
        step, judge = self._step, self._judge
        if judge.wants_new_matrix or not 0.8 < self._held_shift / shift < 1.25:
            self.renew_matrix(step.index, self._nonlinear_slope(stage.array_r) if step.choice else step.slope)
        if not self.matrix.direct and math.isfinite(judge.target):
            reduction = 0 if self._equation.constant else judge.linear_reduction
            self.matrix.ksp.setTolerances(rtol=reduction, atol=max(judge.target / 2, 1e-300))

    def renew_matrix(self, index: int, slope: Any) -> None:
        """With this derivative of the nonlinear terms."""
        self._held_shift = 1 / (self._where.grid.theta * self._sizes[index])
        try:
            self.matrix.assemble(index, self._held_shift, slope)
        except FloatingPointError:
            self._judge.overflow = True
            self.matrix.assemble_identity()
        self._judge.matrix_renewed()


def _explain(reason: int) -> str:
    if reason == OVERFLOW:
        return "the state overflowed or left the domain of a formula"
    if reason == _Reason.DIVERGED_LINEAR_SOLVE:
        return "its linear system is singular or could not be solved"
    return "Newton's method found no solution, so the state may blow up"
