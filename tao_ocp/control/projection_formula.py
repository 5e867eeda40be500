"""The control that a nodal function q defines at any point: clip(shrink(gain q)), with q = -p/alpha.

With upwinding, q + w·∇q takes the place of q.
"""

from collections.abc import Callable

from tao_ocp.control.field import FieldBounds, FieldSpace
from tao_ocp.control.space import proximal
from tao_ocp.fem.patch import Axis
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.parallel import Array


class ProjectionFormula:
    def __init__(self, space: FieldSpace, points: Points) -> None:
        self._space, where = space, space.where.quietly()
        self._gains = [
            (axis, Sampler(where, gain, points)) for axis, gain in space.tested(space.stated.gain, space.region)
        ]
        self._bounds = FieldBounds(space, points)

    def at(self, row: int, potential: Callable[[int, Axis], Array]) -> Array:
        """`potential` gives q or a derivative of it at the points, for a step."""
        space = self._space
        sizes = space.where.grid.sizes / space.row_sizes[row]
        parts = ((step, *pair) for step in space.steps_of(row) for pair in self._gains)
        mean = sum((sizes[step] * gain.mean(step)) * potential(step, axis) for step, axis, gain in parts)
        return proximal(mean, space.threshold, *self._bounds.at(row))
