"""The equation as pointwise terms, each named by the way in which it moves heat. Their sum is zero.

Beside "state", which is the stage, they use its gradient, its "rate" over the step, and its "old" and "new" levels.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

from tao_ocp.fem.forms import Form
from tao_ocp.fem.patch import Axis
from tao_ocp.fem.pointwise import Term
from tao_ocp.fem.region import Region
from tao_ocp.problem import Equation, Expr, Formula, Heater, NotDifferentiable, derivative, substitute, variable
from tao_ocp.problem.formulas.expr import AXES, ONE, SPACE, ZERO, slot
from tao_ocp.problem.formulas.integral import integral
from tao_ocp.problem.formulas.pieces import bridged, degree
from tao_ocp.problem.formulas.slots import further_in, given_in, kind_of, level_of, with_variables

STORED, CONDUCTION, FLOW, REACTION, SOURCE = "stored", "conduction", "flow", "reaction", "source"

_WAYS = (STORED, CONDUCTION, FLOW, REACTION, SOURCE, "boundary", "point_source")
_STATE, _OLD, _NEW = variable("state"), slot("old"), slot("new")
_GRADIENT = [slot(f"state_{axis}") for axis in AXES]
# Up to this degree in the state, a coefficient cannot change much between the quadrature points of a cell.
_GENTLE = 2


def heater_name(heater: Heater) -> str:
    """Its way in the heat balance, which no other may have."""
    return f"control.{heater.name}" if heater.name.startswith(_WAYS) else heater.name


class WeakForm:
    def __init__(self, domain: Region, stated: Equation, upwind: list[Expr]) -> None:
        """`upwind` holds w, by axis, where the test function in the cells is v + w·∇v."""
        self._domain, self._stated, self._upwind, self._where = domain, stated, upwind, domain.where

    def terms(self) -> Iterator[Term]:
        stated, domain = self._stated, self._domain
        for region, (material,) in self._materials([stated.enthalpy or stated.capacity]):
            capacity, enthalpy = self._storage(material)
            if not self._where.grid.steady:
                yield from self._stored(Formula(material.key, capacity), enthalpy, region)
            yield from self._carried(stated.velocity, material.key, capacity, enthalpy, region)
        yield from self._carried(stated.convection, "", ONE, None, domain)
        entries = stated.diffusion_entries(self._where.mesh.dim)
        for region, formulas in self._materials([formula for *_, formula in entries]):
            yield from self._conducted([(i, j, f) for (i, j, _), f in zip(entries, formulas, strict=True)], region)
        yield from self._tested(REACTION, stated.reaction.key, stated.reaction.expr, domain, lumps=True)
        yield from self._tested(SOURCE, stated.source.key, -stated.source.expr, domain)

    def heated(self, heater: Heater) -> Iterator[Term]:
        region, taken = Region(self._where, heater.on, f"{heater.key}.on"), -heater.load.expr
        name = heater_name(heater)
        if region.kind == "facets":
            yield Term(name, Formula(heater.load.key, taken), region)
        else:
            yield from self._tested(name, heater.load.key, taken, region)

    def _stored(self, capacity: Formula, enthalpy: Expr | None, region: Region) -> Iterator[Term]:
        stretch = self._stated.stretch
        is_fixed = enthalpy is None and all(part.variables <= SPACE for part in (capacity.expr, *self._upwind))
        if stretch is ONE or not is_fixed:
            yield from self._tested(
                STORED, capacity.key, _stored(capacity.expr, enthalpy) / stretch, region, lumps=True
            )
            return
        # Only the step's length is unknown, so the matrix can still be assembled once.
        terms = self._tested(STORED, capacity.key, capacity.expr, region, lumps=True)
        forms = tuple(Form(term.integrand, term.region, term.test) for term in terms)
        factor = 1 / (stretch * slot("step"))
        yield Term(STORED, Formula(capacity.key, factor * (_NEW - _OLD)), region, forms=forms, factor=factor)

    def _materials(self, formulas: list[Formula]) -> list[tuple[Region, list[Formula]]]:
        """Split by material where the state comes in, so that the materials that ignore it stay linear."""
        varies = any("state" in formula.expr.variables or further_in(formula.expr) for formula in formulas)
        return self._domain.by_material(formulas) if varies else [(self._domain, formulas)]

    def _storage(self, material: Formula) -> tuple[Expr, Expr | None]:
        """The capacity, and the enthalpy where it is given and says more."""
        if self._stated.enthalpy is None:
            return material.expr, None
        enthalpy, drops = bridged(material.expr)
        if drops:
            cause = f"drops at state = {drops[0]:.6g}"
            self._where.findings.fault(material.key, cause, "it must rise with state; latent heat is a step up")
        capacity = derivative(enthalpy, "state")
        return capacity, enthalpy if degree(enthalpy) > 1 or "t" in enthalpy.variables or further_in(enthalpy) else None

    def _tests(self) -> list[tuple[Axis, Expr]]:
        return [(None, ONE), *((axis, weight) for axis, weight in enumerate(self._upwind) if weight is not ZERO)]

    def _tested(self, name: str, key: str, residual: Expr, region: Region, *, lumps: bool = False) -> Iterator[Term]:
        for test, weight in self._tests() if residual is not ZERO else ():
            lumped = lumps and test is None and self._stated.lumped
            expr = weight * residual
            if given_in(expr):
                # Only a matrix that is assembled once can take the rate.
                expr = substitute(expr, "rate", (_NEW - _OLD) / slot("step"))
            yield Term(name, Formula(key, expr), region.lumped() if lumped else region, test)

    def _carried(
        self, speeds: tuple[Formula, ...], key: str, capacity: Expr, enthalpy: Expr | None, region: Region
    ) -> Iterator[Term]:
        """capacity speeds·∇state. With latent heat, that is speeds·∇H for the interpolated enthalpy H."""
        if degree(capacity) <= _GENTLE and (enthalpy is None or degree(enthalpy) <= _GENTLE + 1):
            for speed, gradient in zip(speeds, _GRADIENT, strict=False):
                yield from self._tested(FLOW, speed.key, capacity * speed.expr * gradient, region)
        elif speeds:
            heat, forms = enthalpy or integral(capacity, slot("anchor"), _STATE), []
            for (axis, speed), (test, weight) in product(enumerate(speeds), self._tests()):
                if given_in(factor := weight * speed.expr):
                    bare = Form(Formula(speed.key, ONE), region, test, axis)
                    yield Term(FLOW, Formula(speed.key, factor * heat), region, forms=(bare,))
                else:
                    forms.append(Form(Formula(speed.key, factor), region, test, axis))
            if forms:
                yield Term(FLOW, Formula(key, heat), region, forms=tuple(forms))

    def _conducted(self, entries: list[tuple[int, int, Formula]], region: Region) -> Iterator[Term]:
        """A conductivity that may be steep or jump acts through Kirchhoff's transform, ∫ conductivity d(state)."""
        steep: dict[Formula, list[Form]] = {}
        for row, column, entry in entries:
            gentle = degree(entry.expr) <= _GENTLE
            if gentle:
                yield Term(CONDUCTION, Formula(entry.key, entry.expr * _GRADIENT[column]), region, row)
            else:
                steep.setdefault(entry, []).append(Form(Formula(entry.key, ONE), region, row, column))
            inside = Formula(entry.key, -self._divergence(entry.expr, row, gentle) * _GRADIENT[column])
            for test, weight in self._tests()[1:] if inside.expr is not ZERO else ():
                yield Term(CONDUCTION, Formula(entry.key, weight * inside.expr), region, test)
        for entry, forms in steep.items():
            transform = Formula(entry.key, integral(entry.expr, slot("anchor"), _STATE))
            yield Term(CONDUCTION, transform, region, forms=tuple(forms))

    def _divergence(self, entry: Expr, row: int, gentle: bool) -> Expr:
        """What an entry adds to div(D ∇state) inside a cell. The parts left out are of second order in w D."""
        if not self._upwind or not gentle:
            return ZERO
        total = derivative(entry, "state") * _GRADIENT[row]
        with suppress(NotDifferentiable):
            total += derivative(entry, AXES[row])
        return total + (self._where.space.radial_power * entry / variable("x") if row == 0 else ZERO)


def _on_level(enthalpy: Expr, level: str, time: str) -> Expr:
    def moved(name: str) -> Expr | None:
        if kind_of(name) in ("a", "w") and level_of(name) == "state":
            return slot(name + level)
        return {"state": slot(level), "t": slot(time)}.get(name)

    return with_variables(enthalpy, moved)


def _stored(capacity: Expr, enthalpy: Expr | None) -> Expr:
    """(H(new) - H(old)) / step, with H' = capacity."""
    if enthalpy is not None:
        return (_on_level(enthalpy, "new", "end") - _on_level(enthalpy, "old", "start")) / slot("step")
    if "state" in capacity.variables:
        return integral(capacity, _OLD, _NEW) / slot("step")
    return capacity * slot("rate")
