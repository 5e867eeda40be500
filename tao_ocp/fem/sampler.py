"""Formulas evaluated on sets of points, with faults that name the key and the place."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tao_ocp.errors import InputError
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.native.formulas import quickest_evaluator
from tao_ocp.parallel import Array, Values
from tao_ocp.problem import Evaluator, Expr, Formula, call, constant, tables
from tao_ocp.problem.formulas.expr import table
from tao_ocp.problem.formulas.properties import in_groups


@dataclass(frozen=True)
class Points:
    """Coordinates, one array an axis, and the test for a group: it raises KeyError for an unknown one."""

    axes: Sequence[Array]
    in_group: Callable[[str], Any]
    metric: Callable[[int, int], Array] | None = None
    sides: Callable[[Sequence[str]], list[tuple[set[str], Any]]] | None = None
    """For nodes: each combination of some groups that occurs, and the nodes beside such a cell. Collective."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes[0].shape if self.axes else ()

    def place(self, flags: Values) -> str:
        """' at (x, y)' for the first flagged point."""
        if not self.axes or not self.axes[0].size:
            return ""
        index = np.argmax(np.broadcast_to(flags, self.shape))
        return " at (" + ", ".join(f"{axis.flat[index]:.6g}" for axis in self.axes) + ")"


def _no_groups(name: str) -> Any:
    raise KeyError(name)


NOWHERE = Points((), _no_groups)
"""For formulas of time alone."""


class Sampler:
    """One formula on one set of points. Values that are not finite become a fault, and are replaced by 1."""

    def __init__(
        self, where: SpaceTime, formula: Formula, points: Points, *, bound: bool = False, compiled: bool = False
    ) -> None:
        self._where, self.formula, self._points, self._bound = where, formula, points, bound
        masks, expr = self._group_masks(), formula.expr
        if bound and masks and points.sides and (side := formula.key.rpartition(".")[2]) in ("lower", "upper"):
            expr, masks = _tightest(expr, points.sides(list(masks)), upper=side == "upper")
        self._evaluate: Callable[..., Values] = lambda *_, **__: 1.0
        plain = partial(Evaluator, points=points.axes, in_group=masks.__getitem__, metric=points.metric)
        try:
            self._evaluate = quickest_evaluator(expr, plain) if compiled else plain(expr)
        except InputError as error:
            where.findings.record(error)
        self._timeless = "t" not in formula.expr.variables
        self._last: tuple[float, Values] | None = None

    def at(self, time: float) -> Values:
        # Crank-Nicolson asks for each level twice in a row.
        if self._last is None or not (self._timeless or self._last[0] == time):
            try:
                self._last = (time, self._checked(self._evaluate(time), time))
            except InputError as error:
                # A user's Python function may fail on one rank alone, which must still keep step with the others.
                self._where.findings.record(error)
                self._last = (time, 1.0)
        return self._last[1]

    def given(self, time: float, slots: Mapping[str, Values]) -> Values:
        """With values for the state, or other variables of the solver's. The caller deals with overflow."""
        try:
            return self._evaluate(time, **slots)
        except InputError as error:
            self._where.findings.record(error)
            return np.nan

    def mean(self, step: int, slots: Mapping[str, Values] | None = None, like: Expr | None = None) -> Values:
        """The scheme's mean over a step. A derivative takes the rule of the expression that it is `like`."""
        rule = self._where.grid.rule(step, self.formula.expr if like is None or self._timeless else like)
        values = ((self.at(time) if slots is None else self.given(time, slots), share) for time, share in rule)
        if len(rule) > 2:
            return sum(share * part for part, share in values)
        (first, _), *second = values
        return 0.5 * (first + second[0][0]) if second else first

    def _checked(self, values: Values, time: float) -> Values:
        bad = np.isnan(values) if self._bound else ~np.isfinite(values)
        if not bad.any():
            return values
        what = "NaN" if np.isnan(values).any() else "infinite"
        when = "" if self._timeless else f" for t = {time:g}"
        self._where.findings.fault(
            self.formula.key,
            f"the value is {what}{self._points.place(bad)}{when}",
            "look for a division by zero, a root or logarithm of a negative number, or a point outside the mesh of "
            "a result in [data]; where(condition, a, b) can guard it",
        )
        return np.where(bad, np.nan if self._bound else 1.0, values)

    def _group_masks(self) -> dict[str, Any]:
        masks: dict[str, Any] = {}
        findings, key = self._where.findings, self.formula.key
        for names in tables(self.formula.expr):
            for name in names:
                try:
                    masks[name] = self._points.in_group(name)
                except KeyError:
                    known = ", ".join(group for group, _, _ in self._where.mesh.groups())
                    findings.fault(key, f"no group {name!r} applies here", f"the mesh's groups are {known}")
                    masks[name] = np.True_
            missed = np.broadcast_to(sum(masks[name].astype(int) for name in names) == 0, self._points.shape)
            if missed.any():
                findings.fault(
                    key,
                    f"the table leaves out the part of the mesh{self._points.place(missed)}",
                    "give a value for every group; a last entry 'domain = ...' covers the rest",
                )
        return masks


def _tightest(bound: Expr, sides: list[tuple[set[str], Any]], *, upper: bool) -> tuple[Expr, dict[str, Any]]:
    """A node on an interface lies in the cells of both sides, and so must keep the bounds of both."""
    tightest = absent = constant(np.inf if upper else -np.inf)
    for index, (groups, _) in enumerate(sides):
        tightest = call("min" if upper else "max", tightest, table({str(index): in_groups(bound, groups), "": absent}))
    return tightest, {"": np.True_} | {str(index): beside for index, (_, beside) in enumerate(sides)}


def time_means(where: SpaceTime, formula: Formula, *, bound: bool = False) -> Array:
    """The mean on each step of a formula of time alone."""
    sampler = Sampler(where, formula, NOWHERE, bound=bound)
    if "t" not in formula.expr.variables:
        return np.full(where.grid.steps, float(sampler.at(0.0)))
    if (means := where.grid.cut_means(formula.expr)) is not None and np.isfinite(means).all():
        return means
    return np.array([float(sampler.mean(step)) for step in range(where.grid.steps)])
