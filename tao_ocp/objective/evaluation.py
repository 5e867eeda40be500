"""The objective at one control: the state's cost plus the control's own, with gradient and Hessian."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from tao_ocp.control.coordinates import SiteCoordinates
from tao_ocp.control.space import ControlRows, ControlSpace, proximal
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_bounds import Violation
from tao_ocp.objective.state_cost import Accuracy, CostAt, Response, StateCost
from tao_ocp.parallel import Array, summed, total

R = TypeVar("R", bound=Response)
_LARGEST_SCALE = 100


@dataclass(frozen=True, eq=False)
class Evaluation(Generic[R]):
    """`value` and its derivatives are in units of alpha, in which the control's own Hessian is the identity."""

    response: R
    coordinates: SiteCoordinates
    control_costs: Array
    scale: float = 0.0
    """The size of the residual without any control, beside which later residuals are judged."""
    whole: bool = True
    """False for a response whose value leaves a constant out."""

    @staticmethod
    def of(coordinates: SiteCoordinates, control: ControlRows, respond: Callable[[Array], R]) -> "Evaluation[R]":
        duals, costs = _duals_and_costs(coordinates, control)
        return Evaluation(respond(duals), coordinates, costs)

    def moved_to(self, control: ControlRows, accuracy: float = 0.0) -> "Evaluation[R]":
        """The same objective at another control, found from this one, perhaps roughly. Raises StateError."""
        duals, costs = _duals_and_costs(self.coordinates, control)
        return replace(self, response=self.response.moved_to(duals, accuracy), control_costs=costs)

    @property
    def space(self) -> ControlSpace:
        return self.coordinates.space

    @property
    def value(self) -> float:
        return self.response.value + float(self.control_costs.sum())

    @property
    def noise(self) -> float:
        return self.response.noise + 1e-14 * float(self.control_costs.sum())

    def site_gradient(self, row: int, values: Array) -> Array:
        """The smooth part's gradient, in the lumped L2 product. `values` are the control's in that row."""
        pull = self.coordinates.lift(row, self.response.gradient()[row])
        return self.space.mass(values) + pull if self.space.price else pull

    def site_hessian(self, direction: Array) -> Array:
        """The Hessian's action on site values, in the lumped L2 product."""
        space, coordinates = self.space, self.coordinates
        duals, image = coordinates.zeros(), coordinates.zeros()
        for row, values in enumerate(direction):
            duals[row] = coordinates.lower(row, space.measures * values)
        self.response.hessian(duals, image)
        rows = [
            space.price * space.mass(values) + coordinates.lift(row, image[row]) for row, values in enumerate(direction)
        ]
        return np.array(rows)

    def residual(self, control: ControlRows) -> tuple[float, float]:
        """‖u - project(u - gradient)‖ and ‖u‖."""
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
        scale = min(self.scale, _LARGEST_SCALE * math.sqrt(2 * max(self.value, 0))) if self.whole else self.scale
        reference = max(scale, norm, self.response.least_scale)
        return (gap / reference, reference) if reference else (float(gap > 0), gap)

    def gap(self, control: ControlRows) -> float:
        """The `gain`, relative to the value."""
        gain = self.gain(control)
        return min(gain / self.value, 1.0) if self.value > 0 and not self.response.least_scale else 0.0

    def gain(self, control: ControlRows) -> float:
        """A bound on the distance of the value from the least, if the state's cost is convex.

        The control's own cost is then the least curvature, and this is what a model with no other would gain.
        """
        space, gain = self.space, 0.0
        for row, size in enumerate(space.row_sizes):
            values = control(row)
            slope = self.site_gradient(row, values)
            best = proximal(values - slope / space.lowest_mass, space.threshold / space.lowest_mass, *space.bounds(row))
            change = (slope + space.lowest_mass / 2 * (best - values)) * (best - values)
            gain -= size * (space.measures @ (change + space.threshold * (np.abs(best) - np.abs(values))))
        return max(total(space.where.comm, gain), 0.0)

    def with_penalty(self: "Evaluation[CostAt]", penalty: Penalty | None) -> "Evaluation[CostAt]":
        return replace(self, response=self.response.with_penalty(penalty))

    def terms(self: "Evaluation[CostAt]") -> dict[str, float]:
        """J by term, in its own units and without the penalty."""
        terms = {name: value for name, value in self.response.parts.items() if name != Penalty.name}
        return terms | self.space.named_costs(self.control_costs, self.response.cost.alpha)

    def violation(self: "Evaluation[CostAt]") -> Violation:
        bounds = self.response.cost.bounds
        return bounds.violation(self.response.levels) if bounds else Violation(0.0)


def evaluate(
    cost: StateCost, control: ControlRows, accuracy: Accuracy, penalty: Penalty | None = None
) -> Evaluation[CostAt]:
    """Raises StateError if the equation cannot be solved for this control."""
    return Evaluation.of(cost.coordinates, control, lambda duals: cost.at(duals, accuracy, penalty))


def _duals_and_costs(coordinates: SiteCoordinates, control: ControlRows) -> tuple[Array, Array]:
    space, duals, costs = coordinates.space, coordinates.zeros(), np.zeros(2)
    for row in range(space.rows):
        values = control(row)
        duals[row] = coordinates.lower(row, space.measures * values)
        costs += space.cost(row, values)
    return duals, summed(space.where.comm, costs)
