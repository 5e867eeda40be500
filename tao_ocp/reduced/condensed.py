"""Dense derivatives of a problem with few unknowns: its Hessian, and rows of its constraints' Jacobian.

The state's answers to all unknowns are carried through the steps together. They are found on a basis, which alone
makes them inexact; a steady problem needs none.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import StateError
from tao_ocp.objective.lagrangian import Tangent
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, anywhere, summed
from tao_ocp.reduced.orthonormal import Basis
from tao_ocp.reduced.responses import enrich

_WHOLE_SPACE = 150
_MOST_FUNCTIONS, _MOST_PROBES = 400, 30
# Probing ends when the basis holds all but this share of a new random answer.
_MISSED = 3e-3


def answer_basis(trial: Trial, sizes: list[Array]) -> Basis:
    """From the state's answers to random changes of the unknowns, of each of these sizes."""
    where, basis = trial.functional.where, Basis(trial.functional.sweeps.equation)
    if where.grid.steady:
        return basis
    if where.nodes.total <= _WHOLE_SPACE:
        basis.take_everything()
        return basis
    random = np.random.default_rng(0)
    for size in sizes:
        for _ in range(_MOST_PROBES):
            missed = learn(basis, Tangent(trial, size * random.standard_normal(len(size)), 1e-7).inner)
            if missed <= _MISSED or np.count_nonzero(size) <= 1:
                break
    return basis


def learn(basis: Basis, change: Array) -> float:
    """Take in a change of the levels. Returns the share of it that was new."""
    change, before = change.copy(), basis.size
    change[:, basis.fixed] = 0
    size = basis.square(change)
    while 0 < size < np.inf and basis.size < _MOST_FUNCTIONS and enrich(basis, change):
        pass
    return float(np.linalg.norm(basis.coefficients(change)[:, before:]) / np.sqrt(size)) if basis.size > before else 0.0


class _Level(NamedTuple):
    """Its derivative by the first unknowns in the order of time."""

    coefficients: Array
    nodes: Any
    prescribed: Array
    """At these nodes."""


class Condensed:
    def __init__(self, trial: Trial, basis: Basis, *curvatures: Callable[[int], sparse.csr_matrix]) -> None:
        """Each of the `curvatures` gives half a second derivative by a step's variables, for one of `hessians`."""
        functional = trial.functional
        self._trial, self._unknowns, self._goals = trial, functional.unknowns, functional.goals
        self._where = where = functional.where
        steps, size = where.grid.steps, self._unknowns.size
        # No step feels an unknown that acts only later, so sorted by time, a step needs the first few alone.
        onsets = np.concatenate([unknown.onsets() for unknown in self._unknowns.each])
        self._order = np.argsort(onsets, kind="stable")
        self._places, self._counts = np.argsort(self._order), np.sort(onsets).searchsorted(range(steps), "right")
        self._functions = where.nodes.expand(basis.rows).T.copy()
        self._levels = [self._prescribed(0)]
        self._outputs: list[tuple[sparse.csr_matrix, Array]] = []
        halves, before = np.zeros((len(curvatures), size, size)), None
        for step, count in enumerate(self._counts):
            self._levels.append(self._prescribed(step + 1))
            moves = self._moves(step, None, before)
            self._advance(step, moves)
            slopes, before = trial.slopes(step), moves[self._unknowns.block("new")]
            moves[self._unknowns.variables :] = readings = summed(where.comm, slopes.sensors @ moves)
            self._outputs.append((slopes.outputs, readings))
            for half, curvature in zip(halves, (make(step) for make in curvatures), strict=True):
                used = np.flatnonzero(np.diff(curvature.indptr))
                half[:count, :count] += moves[used].T @ (curvature[used] @ moves)
            functional.sweeps.on_step("model", step + 1, steps)
        halves = summed(where.comm, halves)[:, self._places][:, :, self._places]
        self.hessians: Array = halves + halves.swapaxes(1, 2)
        if anywhere(where.comm, not np.isfinite(self.hessians).all()):
            raise StateError("the second derivatives overflowed")

    def gradients(self) -> Array:
        """Of each cost, without its automatic weight."""
        costs, before = len(self._goals.costs), None
        gradients = np.zeros((costs, self._unknowns.size))
        for step, (slopes, readings) in enumerate(self._outputs):
            moves = self._moves(step, None, before)
            moves[self._unknowns.variables :], before = readings, moves[self._unknowns.block("new")]
            gradients[:, : moves.shape[1]] += slopes[:costs] @ moves
        return summed(self._where.comm, gradients)[:, self._places]

    def changes(self, direction: Array) -> Array:
        """Of all this rank's rows."""
        changes = np.zeros(self._goals.rows)
        for rows, outputs in self._walk(np.ones(len(changes), dtype=bool), direction[self._order, None]):
            changes[rows] += outputs[:, 0]
        return changes

    def jacobian(self, chosen: Any) -> Array:
        """Of the rows with these flags."""
        matrix, numbers = np.zeros((np.count_nonzero(chosen), self._unknowns.size)), np.cumsum(chosen) - 1
        for rows, outputs in self._walk(chosen, None):
            matrix[numbers[rows], : outputs.shape[1]] += outputs
        return matrix[:, self._places]

    def _walk(self, chosen: Any, directions: Array | None) -> Iterator[tuple[Any, Array]]:
        costs, before = len(self._goals.costs), None
        for step, (slopes, readings) in enumerate(self._outputs):
            rows = self._goals.rows_of(step)
            wanted = np.flatnonzero(chosen[rows] & (np.diff(slopes.indptr)[costs:] > 0))
            if not len(wanted):
                before = None
                continue
            moves = self._moves(step, directions, before)
            moves[self._unknowns.variables :], before = _along(readings, directions), moves[self._unknowns.block("new")]
            yield rows[wanted], (slopes @ moves)[costs + wanted]

    def _moves(self, step: int, directions: Array | None, before: Array | None) -> Array:
        """Of a step's variables, but for its readings. Without `directions`, along each unknown that it feels."""
        places = self._places[self._unknowns.window(step)]
        if directions is None:
            window = np.zeros((len(places), self._counts[step]))
            window[np.arange(len(places)), places] = 1
        else:
            window = directions[places]
        old = self._nodal(self._levels[step], directions) if before is None else before
        if old.shape[1] < window.shape[1]:
            old = np.hstack([old, np.zeros((len(old), window.shape[1] - old.shape[1]))])
        return self._unknowns.stacked(
            window, old, self._nodal(self._levels[step + 1], directions), self._goals.readings
        )

    def _nodal(self, level: _Level, directions: Array | None) -> Array:
        values = self._functions[:, : len(level.coefficients)] @ _along(level.coefficients, directions)
        values[level.nodes] += _along(level.prescribed, directions)
        return values

    def _prescribed(self, level: int) -> _Level:
        step, nodes = max(level - 1, 0), self._where.nodes
        count, lift = self._counts[step], self._trial.lift(level)
        if lift is None:
            return _Level(np.zeros((0, count)), np.zeros(0, np.intp), np.zeros((0, count)))
        places = self._places[self._unknowns.window(step)]
        window = sparse.csr_matrix((np.ones(len(places)), (np.arange(len(places)), places)), (lift.shape[1], count))
        values = nodes.expand(nodes.reduce((lift @ window).toarray().T)).T
        used = np.flatnonzero(values.any(axis=1))
        return _Level(np.zeros((0, count)), used, values[used])

    def _advance(self, step: int, moves: Array) -> None:
        """Solve the linearised step for the new level, and add that to the moves."""
        trial, where, unknowns = self._trial, self._where, self._unknowns
        if where.grid.steady:
            matrix = trial.functional.sweeps.step_matrix(trial.levels, trial.choice)
            loads = where.nodes.reduce(-(trial.jacobian(step) @ moves).T)
            self._functions = change = where.nodes.expand(np.array([matrix.solve(load, 1e-9) for load in loads])).T
            coefficients = np.eye(len(loads))
        else:
            tested = trial.jacobian(step, by_state=True).T @ self._functions
            sides = np.hstack([unknowns.by_levels(tested)[1].T @ self._functions, -tested.T @ moves])
            sides, size = summed(where.comm, sides), self._functions.shape[1]
            try:
                coefficients = np.linalg.solve(sides[:, :size], sides[:, size:])
            except np.linalg.LinAlgError:
                raise StateError(f"{where.grid.describe(step)} is singular") from None
            change = self._functions @ coefficients
        self._levels[-1] = self._levels[-1]._replace(coefficients=coefficients)
        moves[unknowns.block("new")] += change
        if where.grid.theta < 1:
            moves[unknowns.block("state")] += where.grid.theta * change


def _along(derivatives: Array, directions: Array | None) -> Array:
    return derivatives if directions is None else derivatives @ directions[: derivatives.shape[1]]
