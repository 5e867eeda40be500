"""The reduced functional J(u)/alpha: the state's cost plus the control's own."""

import math

import numpy as np

from tao_ocp.control.coordinates import SiteCoordinates
from tao_ocp.control.space import ControlRows
from tao_ocp.objective.state_cost import Response
from tao_ocp.parallel import Array, summed

_LARGEST_SCALE = 100


class Functional:
    def __init__(self, response: Response, coordinates: SiteCoordinates, scale: float | None = None) -> None:
        """A given `scale` is final; it is for a response whose value leaves a constant out."""
        self._whole = scale is None
        self.response, self.coordinates, self.space = response, coordinates, coordinates.space
        self.scale = scale or 0.0
        """The size of the residual without any control, beside which later residuals are judged."""
        self.latest = self.noise = 0.0
        self.control_costs = np.zeros(2)

    def value(self, control: ControlRows) -> float:
        space, duals, costs = self.space, self.coordinates.zeros(), np.zeros(2)
        for row in range(space.rows):
            values = control(row)
            duals[row] = self.coordinates.lower(row, space.measures * values)
            costs += space.cost(row, values)
        self.control_costs = summed(space.where.comm, costs)
        self.latest = self.response.value(duals) + float(self.control_costs.sum())
        self.noise = self.response.noise + 1e-14 * float(self.control_costs.sum())
        return self.latest

    def site_gradient(self, row: int, values: Array) -> Array:
        """The smooth part's gradient at the latest control, in the lumped L2 product."""
        return self.space.mass(values) + self.coordinates.lift(row, self.response.gradient()[row])

    def site_hessian(self, direction: Array) -> Array:
        """The Hessian's action on site values, in the lumped L2 product."""
        space, coordinates = self.space, self.coordinates
        duals, image = coordinates.zeros(), coordinates.zeros()
        for row, values in enumerate(direction):
            duals[row] = coordinates.lower(row, space.measures * values)
        self.response.hessian(duals, image)
        rows = [space.mass(values) + coordinates.lift(row, image[row]) for row, values in enumerate(direction)]
        return np.array(rows)

    def residual(self, control: ControlRows) -> tuple[float, float]:
        """‖u - project(u - gradient)‖ and ‖u‖ for the latest control."""
        space, squares = self.space, np.zeros(2)
        for row, size in enumerate(space.row_sizes):
            values = control(row)
            gap = values - space.project(row, values - self.site_gradient(row, values))
            squares += size * (space.measures @ gap**2), size * (space.measures @ values**2)
        gap_square, norm_square = summed(space.where.comm, squares)
        return math.sqrt(gap_square), math.sqrt(norm_square)

    def optimality(self, control: ControlRows) -> tuple[float, float]:
        """The relative residual, and what it is relative to."""
        gap, norm = self.residual(control)
        # The objective bounds the optimal control's norm. A first residual far beyond that would excuse too much.
        scale = min(self.scale, _LARGEST_SCALE * math.sqrt(2 * max(self.latest, 0))) if self._whole else self.scale
        reference = max(scale, norm, self.response.least_scale)
        return (gap / reference, reference) if reference else (float(gap > 0), gap)
