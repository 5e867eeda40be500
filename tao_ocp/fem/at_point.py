"""An integrand at a single point, which may move with time and with the unknowns.

Where the place depends on unknowns, the fields there are expanded to second order about the place that the present
choice gives. That is exact in value, slope and curvature, within the cell that holds the point.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.fem.integrands import Calculus, Moment, Piece, Sample, check_regions, values_of
from tao_ocp.fem.probes import Probe
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.traces import entry
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.problem import Expr, Formula, MeshSpec
from tao_ocp.problem.formulas.expr import AXES, ONE, ZERO, slot
from tao_ocp.problem.formulas.slots import along, is_field, kind_of, unknowns_in, with_variables
from tao_ocp.problem.formulas.traversal import walk


class AtPoint:
    def __init__(
        self,
        unknowns: Unknowns,
        mesh: MeshSpec,
        key: str,
        at: Sequence[Formula],
        formula: Formula,
        moments: Sequence[Moment],
        *,
        tested: bool = False,
    ) -> None:
        """It is asked for at these `moments` alone. If `tested`, it is a load, tested with the shape functions."""
        self._unknowns, self._mesh, self._key, self._at, self._tested = unknowns, mesh, key, at, tested
        chosen = unknowns_in(*(axis.expr for axis in at))
        self._moves = any("t" in axis.expr.variables for axis in at) or any(kind_of(name) == "u" for name in chosen)
        self._moments = list(dict.fromkeys(Moment(*moment[:2]) for moment in moments)) if self._moves else moments[:1]
        self._numbers = {moment[:2]: number for number, moment in enumerate(self._moments)}
        self._axes = [Piece.on(unknowns, axis, Sites(), entry(row)) for row, axis in enumerate(at)] if chosen else []
        self._formulas = self._expanded(formula)
        self._calculi: dict[int, list[Calculus]] = {}
        self._first = self._located(unknowns.initial, first=True)
        for piece in next(filter(None, self._first), ()):
            check_regions(piece)

    def pieces(self, choice: Choice, moment: Moment) -> Sequence[Piece]:
        if self._axes and self not in choice.derived:
            choice.derived[self] = self._located(choice)
        return choice.derived.get(self, self._first)[self._numbers[moment[:2]] if self._moves else 0]  # type: ignore[no-any-return]

    def _expanded(self, formula: Formula) -> dict[str, Formula]:
        """By the derivative of the test function that each goes with."""
        places = dict(zip(AXES, (axis.expr for axis in self._at), strict=False))
        shifts = {axis: place - slot(f"place{axis}") for axis, place in places.items() if unknowns_in(place)}
        factors = {"": ONE, **shifts}
        for a, b in combinations_with_replacement(shifts, 2):
            factors[a + b] = shifts[a] * shifts[b] * (0.5 if a == b else 1.0)

        def meaning(name: str) -> Expr | None:
            if not is_field(name) or self._unknowns.is_cellwise(slot(name)):
                return places.get(name, ZERO) if name in AXES else None
            return sum((factor * slot(along(name, axes)) for axes, factor in factors.items()), ZERO)

        expr = with_variables(formula.expr, meaning)
        for data in (node.payload for node in walk(expr) if node.op == "data" and unknowns_in(node)):
            cause = f"reads {data.name}, which has no derivative, at a place that depends on unknowns"
            self._unknowns.where.findings.fault(formula.key, cause, "give it as a formula or a curve")
        return {axes: Formula(formula.key, f * expr) for axes, f in factors.items() if self._tested or not axes}

    def _located(self, choice: Choice, *, first: bool = False) -> list[list[Piece]]:
        where, times = self._unknowns.where, np.array([moment.time for moment in self._moments])
        where, places = where if first else where.quietly(), None
        if self._axes:
            parts = (
                [Sample(axis, moment, choice.window(moment.step)) for axis in self._axes] for moment in self._moments
            )
            places = np.array([values_of(part, len(self._axes)) for part in parts]).T
        probe = Probe(where, self._mesh, self._key, self._at, times, places)
        if not first and where.findings.faults:
            raise StateError(f"{self._key}: {where.findings.faults[0].cause}")
        return [self._pieces_at(probe, number) if probe.held[number] else [] for number in range(len(probe.held))]

    def _pieces_at(self, probe: Probe, number: int) -> list[Piece]:
        sites, tag = probe.sites(number), int(probe.tags[number])
        if tag not in self._calculi:
            # The coordinates are in the formulas by now, and the points serve per-group tables and data.
            points = probe.points(number)
            self._calculi[tag] = [Calculus(self._unknowns, formula, points) for formula in self._formulas.values()]
        place = {f"place{axis}": value for axis, value in zip(AXES, probe.places[:, number], strict=False)}
        return [
            Piece(calculus, calculus.traces(sites), sites.weights, sites.state(axes) if self._tested else None, place)
            for axes, calculus in zip(self._formulas, self._calculi[tag], strict=True)
        ]
