"""The control that a nodal function q defines at any point: clip(shrink(gain q)), with q = -p/alpha."""

from collections.abc import Callable

from tao_ocp.control.field import FieldBounds
from tao_ocp.control.space import ControlSpace, proximal
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.parallel import Array


class ProjectionFormula:
    def __init__(self, space: ControlSpace, points: Points) -> None:
        self._space = space
        self._gain = Sampler(space.where.quietly(), space.stated.gain, points)
        self._bounds = FieldBounds(space, points)

    def at(self, row: int, potential: Callable[[int], Array]) -> Array:
        """`potential` gives q at the points, for a step."""
        space = self._space
        sizes = space.where.grid.sizes / space.row_sizes[row]
        mean = sum((sizes[step] * self._gain.mean(step)) * potential(step) for step in space.steps_of(row))
        return proximal(mean, space.threshold, *self._bounds.at(row))
