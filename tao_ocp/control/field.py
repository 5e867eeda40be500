"""Controls that are functions on cells or on facets: their bounds and first guess at a set of points."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Points, Sampler, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import Control, Expr

OnPatch = Callable[[Patch, slice, int], Array]
"""A control's values on a patch, given the patch's place among the region's cells, and the row."""


class FieldBounds:
    """The bounds at some points. A control that is constant in time must meet those of all steps."""

    def __init__(self, space: ControlSpace, points: Points) -> None:
        self._space = space
        self._lower = Sampler(space.where, space.stated.lower, points, bound=True)
        self._upper = Sampler(space.where, space.stated.upper, points, bound=True)
        self.varies = "t" in self._lower.formula.expr.variables | self._upper.formula.expr.variables
        self._latest: tuple[int, tuple[Values, Values]] | None = None

    def at(self, row: int) -> tuple[Values, Values]:
        if self._latest is None or (self.varies and self._latest[0] != row):
            lower, upper = -np.inf, np.inf
            for step in self._space.steps_of(row) if self.varies else range(1):
                lower, upper = (
                    np.maximum(lower, self._lower.mean(step)),
                    np.minimum(upper, self._upper.mean(step)),
                )
            self._latest = (row, (lower, upper))
        return self._latest[1]


class FieldSpace(ControlSpace):
    def __init__(self, where: SpaceTime, control: Control, upwind: list[Expr]) -> None:
        super().__init__(where, control, upwind)
        self.region = Region(where, control.on, "control.on")
        points = self._build()
        self.locations = np.column_stack(points.axes)
        self._bounds = FieldBounds(self, points)
        self._initial = Sampler(where, control.initial, points)
        for row in range(self.rows if self._bounds.varies else 1):
            crossed = crossed_bounds(*self.bounds(row))
            if np.any(crossed):
                when = f" in {where.grid.describe(row)}" if self._bounds.varies and self.rows > 1 else ""
                where.findings.fault(control.lower.key, f"{CROSSED}{points.place(crossed)}{when}", CROSSED_HINT)
        for row in range(self.rows if "t" in control.initial.expr.variables else 1):
            self.initial(row)

    def bounds(self, row: int) -> tuple[Values, Values]:
        return self._bounds.at(row)

    def initial(self, row: int) -> Array:
        values = np.zeros(len(self.measures))
        for step in self.steps_of(row):
            values += self._initial.mean(step) * (self.where.grid.sizes[step] / self.row_sizes[row])
        return values

    @abstractmethod
    def _build(self) -> Points:
        """Set the measures and the coupling to the nodes up, and return the sites."""

    @abstractmethod
    def on_patches(self, control: ControlRows) -> OnPatch | None:
        """The control as a function in space; None if only the projection formula defines it."""
