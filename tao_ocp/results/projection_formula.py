"""The field that the adjoint p defines at any point: the proximal step of -gain · p / alpha.

With upwinding, p + w·∇p takes the place of p.
"""

from collections.abc import Callable

from tao_ocp.fem.discrete import Course, Discrete
from tao_ocp.fem.patch import Axis
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.objective.coordinates import proximal
from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, Values


class ProjectionFormula:
    """For a field with a price and assembled loads, on some points of its region."""

    def __init__(self, functional: Functional, field: Discrete, points: Points) -> None:
        self._field = field
        self._price = functional.goals.prices[field]
        forms = (
            form for source in functional.equation.inputs.fields if source.unknown is field for form in source.forms
        )
        self._gains = [(form.test, Sampler(field.where.quietly(), form.coefficient, points)) for form in forms]
        self._bounds = [Course(field, bound, points, bound=True) for bound in (field.stated.lower, field.stated.upper)]

    def bounds(self, row: int) -> tuple[Values, Values]:
        return self._bounds[0].at(row), self._bounds[1].at(row)

    def slope(self, step: int, adjoint: Callable[[Axis], Array]) -> Values:
        """Of J by the field on a step. `adjoint` gives p or a derivative of it at the points."""
        return sum(gain.mean(step) * adjoint(axis) for axis, gain in self._gains)

    def at(self, row: int, adjoint: Callable[[int, Axis], Array]) -> Array:
        """`adjoint` takes the step too."""
        field = self._field
        shares = field.where.grid.sizes / (field.durations[row] * self._price.curvature)
        mean = sum(-shares[n] * self.slope(n, lambda axis, n=n: adjoint(n, axis)) for n in field.steps_of(row))  # type: ignore[misc]
        return proximal(mean, self._price.threshold / self._price.curvature, *self.bounds(row))
