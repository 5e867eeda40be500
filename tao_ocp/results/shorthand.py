"""A choice as it is stored for a file of [control], [objective] and [state_bounds] alone, under these tables' names."""

from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.load import Load
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.objective.limits import Limit
from tao_ocp.parallel import Array, summed
from tao_ocp.problem.shorthand_model import Shorthand
from tao_ocp.results.bindings import SIDES, Record
from tao_ocp.results.choices import Chosen
from tao_ocp.results.field_writer import Field, embedded
from tao_ocp.results.projection_formula import ProjectionFormula


class ShorthandNames:
    """All is collective."""

    def __init__(self, chosen: Chosen, stated: Shorthand, stages: Array | None) -> None:
        """`stages` are those of the adjoint, if there is one."""
        self._chosen = chosen
        self._stated = stated
        self._stages = stages
        self._functional = functional = chosen.trial.functional
        self._where = functional.where
        self._field = next(iter(functional.unknowns.fields), None)
        self._actuators = list(functional.unknowns.scalar_spans)
        self._limit = next(iter(functional.goals.limits), None)

    def summary(self) -> Record:
        whole = self._chosen.summary()
        summary = {"actuators": whole["actuators"]} if self._actuators else {}
        if self._chosen.priced:
            summary["bounds"] = whole["bounds"]
        for name, record in whole["constraints"].items():
            own = {key: value for key, value in record.items() if key not in ("when", "range", "violation_at")}
            summary["constraints"] = {name: own}
        return summary

    def fields(self) -> dict[str, Field]:
        fields = self._control_fields(self._field) if self._field else {}
        if self._actuators:
            fields["control"] = self._actuators_field()
        if self._limit is not None:
            fields |= self._chosen.state_bound_fields(self._limit, multiplier=self._stages is not None)
        return fields

    def curves(self) -> dict[str, Array]:
        """Ranges over time as (least, greatest), and the actuators' schedule."""
        curves = self._state_curves(self._limit) if self._limit else {}
        if self._actuators:
            schedules = self._chosen.schedule_curves()
            curves |= {name.replace("schedules", "actuators"): rows for name, rows in schedules.items()}
        return curves | (self._control_curves(self._field) if self._field else {})

    def _control_fields(self, field: Discrete) -> dict[str, Field]:
        chosen = self._chosen
        stated = field.stated
        stages = self._stages

        def activity(row: int) -> Array:
            values = chosen.choice.values(field, row)
            lower, upper = field.bounds(row)
            return 1.0 * (values >= upper) - (values <= lower)  # type: ignore[no-any-return]

        shown = chosen.field(field, lambda row: chosen.choice.values(field, row))
        fields = {"control": replace(shown, stepwise=True)}
        if stated.space == "variational" and stages is not None and not self._functional.equation.upwind:
            region = field.space.region  # type: ignore[union-attr]
            formula = ProjectionFormula(self._functional, field, region.node_points())

            def projected(level: int) -> Array:
                row = field.row_of_step[max(level - 1, 0)]
                return embedded(region, formula.at(row, lambda step, _: stages[step, region.nodes]))

            fields["control"] = Field(projected, stepwise=True)
        if stated.lower.expr.constant != -np.inf or stated.upper.expr.constant != np.inf:
            active = chosen.field(field, activity)
            fields["control_active"] = Field(lambda level: np.rint(active.at(level)), active.on_cells, True, np.int8)
        return fields

    def _actuators_field(self) -> Field:
        """The sum of the amplitudes times the shapes."""
        assert self._stated.control is not None
        regions: dict[Any, Region] = {}
        shapes = []
        for actuator in self._stated.control.actuators:
            region = regions.setdefault(actuator.on, Region(self._where, actuator.on))
            shapes.append(
                Load(region, actuator.shape, refine=True).at(0) / np.where(region.shares > 0, region.shares, 1)
            )
        schedule = self._chosen.schedule_curves()["schedules"]
        matrix = np.array(shapes)
        return Field(lambda level: schedule[max(level - 1, 0)] @ matrix, stepwise=True)

    def _state_curves(self, limit: Limit) -> dict[str, Array]:
        assert limit.region is not None
        grid = self._where.grid
        levels = self._chosen.trial.levels
        curves = {"bounded_state_range": self._chosen.ranges(row[limit.nodes] for row in levels[int(grid.steady) :])}
        for side in SIDES:
            sampler = Sampler(
                self._where.quietly(), getattr(limit.stated, side), limit.region.node_points(), bound=True
            )
            first = [] if grid.steady else [np.broadcast_to(sampler.at(float(grid.times[0])), limit.nodes.shape)]
            curves[f"state_{side}_range"] = self._chosen.ranges([*first, *getattr(limit, side)])
        return curves

    def _control_curves(self, field: Discrete) -> dict[str, Array]:
        extremes = []
        sums = np.zeros((field.rows, 3))
        for row, own in enumerate(sums):
            values = self._chosen.choice.values(field, row)
            lower, upper = field.bounds(row)
            extremes.append(values[[values.argmin(), values.argmax()]] if len(values) else values)
            own[:] = [field.measures @ part for part in (values, (values <= lower) | (values >= upper), values == 0)]
        means = summed(self._where.comm, sums) / summed(self._where.comm, np.array([field.measures.sum()]))
        curves = {"control_range": self._chosen.ranges(extremes)}
        curves |= dict(zip(("control_mean", "control_at_bounds", "control_zero"), means.T, strict=True))
        for index, side in enumerate(SIDES):
            curves[f"control_{side}_range"] = self._chosen.bound_ranges(field, index)
        return {name: rows[field.row_of_step] for name, rows in curves.items()}
