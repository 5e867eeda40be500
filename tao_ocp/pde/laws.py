"""The equations of the further states on a step, which are further rows of its residual.

For a state z:      new - old - step · rate(stage) = 0, or new = bound where that would pass one.
For a signal:       new - the mean of its formula = 0.
For a reading:      new - what its sensor reads = 0.

A field's law holds at each node of its region. In a steady problem, the first is -rate = 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tao_ocp.fem.integrands import Calculus, Moment, Piece, Sample, values_of
from tao_ocp.fem.sites import NodeSites, Sites
from tao_ocp.fem.traces import Trace, each, entry
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.driven import means_of
from tao_ocp.pde.sensors import Sensors
from tao_ocp.problem import Expr, Formula, Problem, State, call, constant
from tao_ocp.problem.formulas.expr import slot
from tao_ocp.problem.formulas.slots import at_level, further_in, kind_of, level_of, number_of, unknowns_in
from tao_ocp.problem.model import Signal

if TYPE_CHECKING:
    from tao_ocp.pde.equation import DiscreteEquation

_MINUS_ONE = np.full((1, 1, 1), -1.0)


@dataclass(frozen=True, eq=False)
class Law:
    """That of one state or one signal."""

    index: int
    """Among the fields, or among the numbers."""
    piece: Piece
    """Its residual without the bounds, on this rank's nodes. For a number, every rank has it."""
    row: Piece
    """The same with the bounds and the nodes' shares, tested with its entries of the level."""
    moments: list[list[Moment]]
    """By step."""
    nodes: Any
    state: State | None = None

    @property
    def key(self) -> str:
        return self.piece.calculus.formula.key


class Laws:
    """All of one problem. Making them is collective."""

    def __init__(self, equation: DiscreteEquation, problem: Problem) -> None:
        self._equation = equation
        self._unknowns = equation.unknowns
        self.where = equation.where
        laws = [self._of_state(state) for state in problem.states]
        readings = [signal for signal in problem.signals if _is_reading(signal.of.expr)]
        self.fields = [law for law in laws if law.state and law.state.on]
        self.numbers = [law for law in laws if law not in self.fields]
        self.numbers += [self._of_signal(signal) for signal in problem.signals if signal not in readings]
        self.keys = {number_of(signal.slot): signal.of.key for signal in problem.signals}
        self.keys |= {law.index: law.key for law in self.numbers}
        """Of each number."""
        self.readings = np.array([number_of(signal.slot) for signal in readings], np.intp)
        """Their places among the numbers."""
        self._starts = {law: self._start(law) for law in laws}
        self.initial_slots = unknowns_in(*(state.initial.expr for state in problem.states))
        formulas = [law.piece.calculus.formula.expr for law in (*self.fields, *self.numbers)]
        self.slots = set(unknowns_in(*formulas))
        """Of the unknowns that the laws read."""
        self.read_by_others = set(further_in(*formulas[: len(self.fields)]))
        """The slots that the fields' laws and the sensors read."""
        self.checks_ranges = True
        """A rate whose kinks are rounded may push against a bound that the true one respects."""
        self._readers: list[tuple[Any, list[list[Moment]], Trace]] = []
        sensors = Sensors(equation, problem.mesh, problem.sensors if readings else ())
        self._own_readings = [self._piece(signal.of.key, slot(signal.slot), signal.slot) for signal in readings]
        for signal in readings:
            self._add_reader(sensors, signal)

    def samples(self, choice: Choice, step: int, variables: Array) -> list[Any]:
        """This rank's part of all these rows. Collective."""
        is_root = self.where.comm.rank == 0
        laws = [*(law for law in self.fields if len(law.nodes)), *self.numbers * is_root]
        found = [Sample(law.row, moment, variables) for law in laws for moment in law.moments[step]]
        found += [Sample(piece, Moment(step, 0.0), variables) for piece in self._own_readings * is_root]
        return found + self._sensor_samples(choice, step, variables)

    def read(self, choice: Choice, step: int, variables: Array) -> Array:
        """What the sensors give for the `readings`. Collective."""
        layout = self.where.layout
        values = values_of(self._sensor_samples(choice, step, variables), layout.local)
        return -summed(self.where.comm, values[layout.local_numbers][self.readings])

    def initial_samples(self, choice: Choice) -> list[Sample]:
        """Of the states at t = 0."""
        pieces = (piece for piece, is_held in self._starts.values() if is_held)
        return [Sample(piece, Moment(0, 0.0), choice.window(0)) for piece in pieces]

    def initial_values(self, choice: Choice) -> Iterator[tuple[Law, Array]]:
        """Each state with its values at t = 0, on this rank's nodes."""
        for law, (piece, _) in self._starts.items():
            yield law, Sample(piece, Moment(0, 0.0), choice.window(0)).at_sites()[:, 0]

    def _sensor_samples(self, choice: Choice, step: int, variables: Array) -> list[Any]:
        return [
            sample
            for reader, moments, test in self._readers
            for moment in moments[step]
            for sample in reader(choice, moment._replace(share=1.0), variables, test._replace(shapes=_shared(moment)))
        ]

    def _add_reader(self, sensors: Sensors, signal: Signal) -> None:
        grid = self.where.grid
        name = signal.of.expr.payload
        number = number_of(name)
        level = level_of(name)
        timing = sensors.timing(number)
        ends = {"old": grid.times[:-1], "new": grid.times[1:]}
        if level in ends:
            moments = [[Moment(step, float(time))] for step, time in enumerate(ends[level])]
        else:
            moments = list(map(means_of(grid, timing), range(grid.steps)))
        reader = sensors.reader(number, level, [moment for some in moments for moment in some])
        self._readers.append((reader, moments, entry(self.where.layout.start(signal.slot))))
        self.slots |= {*unknowns_in(at_level(timing, level)), *sensors.balanced_slots(number)}
        self.read_by_others |= set(further_in(timing))

    def _piece(self, key: str, expr: Expr, own: str) -> Piece:
        return Piece.on(self._unknowns, Formula(key, expr), Sites(), entry(self.where.layout.start(own)))

    def _moments(self, expr: Expr) -> list[list[Moment]]:
        return list(map(means_of(self.where.grid, expr), range(self.where.grid.steps)))

    def _of_signal(self, signal: Signal) -> Law:
        piece = self._piece(signal.of.key, slot(signal.slot) - signal.of.expr, signal.slot)
        return Law(number_of(signal.slot), piece, piece, self._moments(signal.of.expr), np.zeros(1, np.intp))

    def _of_state(self, state: State) -> Law:
        new = slot(f"{state.slot}new")
        change = slot("step") * self._equation.stated.stretch * state.rate.expr
        residual = -state.rate.expr if self.where.grid.steady else new - slot(f"{state.slot}old") - change
        bounded = residual
        for bound, is_at, pushes in ((state.lower, "<=", ">"), (state.upper, ">=", "<")):
            if math.isfinite(bound):
                is_held = call("and", call(is_at, new, constant(bound)), call(pushes, residual, 0.0))
                bounded = call("where", is_held, new - bound, bounded)
        sites, nodes, test = self._sites(state)
        piece = Piece.on(self._unknowns, Formula(state.rate.key, residual), sites)
        row = replace(
            piece, calculus=Calculus(self._unknowns, Formula(state.rate.key, bounded), sites.points), test=test
        )
        row = replace(row, traces=row.calculus.traces(sites))
        return Law(number_of(state.slot), piece, row, self._moments(residual), nodes, state)

    def _sites(self, state: State) -> tuple[Sites, Any, Trace]:
        start = self.where.layout.start(state.slot)
        if state.on is None:
            return Sites(), np.zeros(1, np.intp), entry(start)
        region = self._unknowns.regions[number_of(state.slot)]
        return NodeSites(region, region.shares[region.nodes]), region.nodes, each(region.nodes, start)

    def _start(self, law: Law) -> tuple[Piece, bool]:
        """The piece of a state's initial value, and whether this rank holds any of it."""
        assert law.state is not None
        sites, nodes, test = self._sites(law.state)
        piece = Piece.on(self._unknowns, law.state.initial, sites, test)
        is_held = len(nodes) > 0 if law.state.on else self.where.comm.rank == 0
        return replace(piece, weights=np.ones(sites.weights.shape)), is_held


def _is_reading(expr: Expr) -> bool:
    return expr.op == "variable" and kind_of(expr.payload) == "s"


def _shared(moment: Moment) -> Array:
    """The share goes into the test function, as not every kind of sample takes that of a moment."""
    return _MINUS_ONE if moment.share == 1 else moment.share * _MINUS_ONE
