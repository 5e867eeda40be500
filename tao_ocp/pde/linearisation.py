"""The nonlinear terms of one step, linearised in the two variables that TS works with: the old level and the stage."""

from functools import cached_property

from tao_ocp.fem.pointwise import Derivative, Fields, PointwiseTerms
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array


def step_fields(terms: PointwiseTerms, old: Array, stage: Array, new: Array | None = None) -> Fields:
    theta = terms.where.grid.theta
    if new is None:
        new = stage if theta == 1 or "new" not in terms.fields else (stage - (1 - theta) * old) / theta
    return {"old": old, "state": stage, "new": new}


class Linearisation:
    def __init__(self, terms: PointwiseTerms, step: int, choice: Choice, *fields: Array) -> None:
        """`fields` are the old level, the stage, and perhaps the new level."""
        self._terms, self._at = terms, terms.linearised(step, step_fields(terms, *fields), choice)
        theta, self._size = terms.where.grid.theta, float(terms.where.grid.sizes[step])
        self._by_stage, self._by_old = {"state": 1.0, "new": 1 / theta}, {"old": 1.0, "new": 1 - 1 / theta}

    @cached_property
    def by_stage(self) -> Derivative:
        return self._at.derivative(self._by_stage)

    @cached_property
    def by_old(self) -> Derivative | None:
        """None if the old level does not enter."""
        return self._at.derivative(self._by_old) if "old" in self._terms.fields else None

    def shifted(self, mass: float, stiffness: float = 1.0) -> Derivative:
        """The nonlinear terms' share of mass M + stiffness A, with the capacity of the new level."""
        return self._at.derivative({"new": mass * self._size, "state": stiffness})

    def curvatures(self, adjoint: Array) -> dict[tuple[str, str], Derivative]:
        """The second derivatives of adjoint·N, by pairs of fields."""
        return self._at.curvatures(adjoint)

    def curvature(self, adjoint: Array, old: Array, stage: Array) -> tuple[Array, Array | None]:
        """How by_stageᵀ adjoint and by_oldᵀ adjoint change, for these changes of the old level and the stage."""
        moves = step_fields(self._terms, old, stage)
        parts = [(name, second.apply(moves[other])) for (name, other), second in self.curvatures(adjoint).items()]

        def combined(weights: dict[str, float]) -> Array:
            return sum((weights[name] * part for name, part in parts if name in weights), 0 * stage)

        return combined(self._by_stage), combined(self._by_old) if "old" in self._terms.fields else None
