"""Maxima that are to be small, translated into *helper* unknowns and bounds, so that the solver meets no kink.

A maximum m = max(a, b, ...) over nodes, levels or arguments becomes a helper h with h ≥ a, h ≥ b and so on. Where the
formula rises with m and is to be small, the optimum is the same. A constraint on g(m) needs no helper at all: it holds
for the greatest value if it holds for each. Minima are the mirror image, and a range is a maximum less a minimum.

Only the solver sees this form. Results come from the problem as it was stated.
"""

import math
from dataclasses import dataclass, field, replace

from tao_ocp.problem.formulas.derivative import derivative
from tao_ocp.problem.formulas.expr import ONE, SPACE, ZERO, Expr, call, constant, slot
from tao_ocp.problem.formulas.intervals import POSITIVE, Interval, interval
from tao_ocp.problem.formulas.monotony import Monotony, Part, is_smooth_power
from tao_ocp.problem.formulas.properties import step_values
from tao_ocp.problem.formulas.regularity import jumps
from tao_ocp.problem.formulas.slots import (
    at_level,
    dependencies,
    kind_of,
    number_of,
    sensors_in,
    unknowns_in,
    with_variables,
)
from tao_ocp.problem.formulas.traversal import rewrite, substitute, walk
from tao_ocp.problem.lowering import within_phases
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import EXTREMES, Constraint, Cost, Formula, Problem, Sensor, Unknown
from tao_ocp.problem.phases import indicator
from tao_ocp.problem.sections.time import ranges_of

# The direction in which each is held exactly: 1 if it is to be small.
_CONVEX = {"max": 1, "abs": 1, "min": -1}
_SIDES = {1: "upper", -1: "lower"}
_HIGHEST_POWER = 4


@dataclass
class Helper:
    """The number of its unknown, its direction, and the numbers of the constraints that bound it."""

    unknown: int
    direction: int
    bounds: list[int] = field(default_factory=list)


@dataclass
class Exactly:
    """A problem as the solver takes it. Its unknowns and sensors begin with the stated ones."""

    problem: Problem
    helpers: list[Helper] = field(default_factory=list)
    depth: int = 0
    """How deep helpers bound each other."""
    parts: dict[int, list[int]] = field(default_factory=dict)
    """For each stated constraint, the numbers of those that keep its bounds."""
    kinks: dict[str, None] = field(default_factory=dict)
    """The keys of the formulas in which a kink is left."""


def held_exactly(problem: Problem) -> Exactly:
    """The problem itself, if nothing in it needs translating."""
    # A variational control needs a price on every unknown, which a helper cannot have.
    needs_prices = any(u.space == "variational" for u in problem.unknowns)
    translation = _Translation(problem, may_help=not needs_prices, keeps_prices=True)
    method = problem.solver.method
    if method != "newton" and (method != "auto" or problem.constraints or translation.found.helpers):
        # Only Newton's method takes c |u| as it is, and it is at its best without constraints.
        translation = _Translation(problem, may_help=not needs_prices, keeps_prices=False)
    return translation.found


def integrated(cost: Cost, sensors: list[Sensor]) -> Expr | None:
    """A cost's formula as one without space, by further `sensors`. None unless it is a polynomial in its own."""
    expr = cost.of.expr
    if cost.on is None:
        return expr
    terms = [(ONE, expr)]
    for name in sensors_in(expr):
        # One sensor cannot read another, so those in the integrand are taken out as factors.
        powers = [_coefficients(integrand, name) for _, integrand in terms]
        if not all(powers):
            return None
        terms = [(f * slot(name) ** n, c) for (f, _), own in zip(terms, powers, strict=True) for n, c in enumerate(own)]
    total = ZERO
    for factor, integrand in (term for term in terms if term[1] is not ZERO):
        total += factor * slot(f"s{len(sensors)}")
        sensors.append(Sensor(cost.key, cost.name, Formula(cost.of.key, integrand), on=cost.on, kind="integral"))
    return total


def _coefficients(expr: Expr, name: str) -> list[Expr]:
    """Of the powers of a variable; none if it is no polynomial in that."""
    found: list[Expr] = []
    while len(found) <= _HIGHEST_POWER and not jumps(expr, frozenset({name})):
        found.append(substitute(expr, name, 0.0) / math.factorial(len(found)))
        if name not in expr.variables:
            return found
        expr = derivative(expr, name)
    return []


class _Translation:
    """It does its work when it is made, and leaves it in `found`."""

    def __init__(self, problem: Problem, *, may_help: bool, keeps_prices: bool) -> None:
        self._problem = problem
        self._may_help = may_help
        self._keeps_prices = keeps_prices
        self._unknowns = list(problem.unknowns)
        self._sensors = list(problem.sensors)
        self._constraints: list[Constraint] = []
        self._outputs = {sensor.of.expr for sensor in problem.sensors if sensor.kind == "value"}
        """Of the controllers. Their limits are rounded along with those in the equation, so they get no helpers."""
        self._ranges: dict[int, int] = {}
        """For a range, the number of the sensor of its maximum. That of its minimum follows."""
        # Only signs are known, since a helper may pass any value that its maximum can take.
        self._known: dict[Expr, Interval] = {slot("step"): POSITIVE, problem.equation.stretch: POSITIVE}
        self._known.pop(ONE, None)
        for name, (low, high) in ranges_of(problem.unknowns).items():
            self._known[name] = 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf
        self.found = Exactly(problem)
        for number, stated in enumerate(problem.constraints):
            self.found.parts[number] = self._constraint(stated)
        costs = tuple(map(self._cost, problem.costs))
        for measurement in problem.measurements:
            if measurement.sensor is not None and problem.sensors[measurement.sensor].kind in EXTREMES:
                self.found.kinks[measurement.key] = None
        if costs != problem.costs or tuple(self._constraints) != problem.constraints:
            parts = {"unknowns": self._unknowns, "sensors": self._sensors, "constraints": self._constraints}
            self.found.problem = replace(problem, costs=costs, **{k: tuple(v) for k, v in parts.items()})  # type: ignore[arg-type]

    def _constraint(self, stated: Constraint) -> list[int]:
        """The numbers of those that it becomes. If it reads an extreme, there is one for each side."""
        if not self._reads_extreme(stated.of.expr):
            parts = [stated, *_at_first_knot(stated, self._problem)]
            self._constraints += parts
            return list(range(len(self._constraints) - len(parts), len(self._constraints)))
        expr = self._without_ranges(stated.of.expr)
        low, high = interval(expr, self._known)
        sides = [-1] * (interval(stated.lower.expr, {})[1] > low) + [1] * (interval(stated.upper.expr, {})[0] < high)
        first = len(self._constraints)
        numbers = [self._hold(_one_sided(stated, expr, side), side, depth=0, in_cost=False) for side in sides or [1]]
        if stated.tolerance:
            # What a helper's bounds are passed by adds to the constraint's own violation.
            share = stated.tolerance / (1 + len(self._constraints) - first - len(numbers))
            self._constraints[first:] = [replace(part, tolerance=share) for part in self._constraints[first:]]
        return numbers

    def _cost(self, cost: Cost) -> Cost:
        if cost.target or cost.when == "always" or cost.key.startswith("control"):
            return cost
        if cost.when == "peak":
            return self._peak(cost)
        unbounded = Formula(cost.of.key, constant(-math.inf)), Formula(cost.of.key, constant(math.inf))
        frame = Constraint(cost.key, cost.name, cost.of, cost.on, cost.when, *unbounded, None, during=cost.during)
        expr = self._without_ranges(cost.of.expr)
        if cost.when == "total" and cost.on is None:
            expr = self._sampled(expr, 1, in_cost=True)
        changed, _ = self._smooth(replace(frame, of=Formula(cost.of.key, expr)), 1, depth=0, in_cost=True, inline=False)
        return cost if changed is expr else replace(cost, of=Formula(cost.of.key, changed))

    def _peak(self, cost: Cost) -> Cost:
        expr = integrated(cost, self._sensors) if cost.weight > 0 and self._may_help else None
        if expr is None:
            self.found.kinks |= {cost.of.key: None} if cost.weight else {}
            return cost
        frame = Constraint(cost.key, cost.name, cost.of, None, "always", cost.of, cost.of, None, during=cost.during)
        helper = self._helper(frame, [(self._without_ranges(expr), None)], 1, depth=1, in_cost=True, is_number=True)
        return replace(cost, of=Formula(cost.of.key, helper), on=None, when="end", during=ONE)

    def _sampled(self, expr: Expr, direction: int, *, in_cost: bool) -> Expr:
        """A total's formula, as the mean of the two samples that a step takes of it if a maximum in it varies with t.

        Each sample then gets helpers of its own.
        """
        kinks = filter(self._is_convex, self._monotony(expr, direction, in_cost=in_cost).stopped)
        timed = [self._timing(node) for node, _ in kinks]
        if self._problem.time is None or not self._may_help or all("t" not in part.variables for part in timed):
            return expr
        at_ends = self._problem.time.scheme != "dg0" and not step_values(self._timing(expr))
        shares = (0.0, 1.0) if at_ends else (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
        times = ((1 - share) * slot("start") + share * slot("end") for share in shares)
        return sum((0.5 * self._at_time(expr, time) for time in times), ZERO)

    def _timing(self, expr: Expr) -> Expr:
        """An expression that depends on time as it does, with its sensors."""
        return sum((self._sensors[number_of(name)].of.expr for name in sensors_in(expr)), expr)

    def _at_time(self, expr: Expr, time: Expr) -> Expr:
        """With this in place of t, also in its sensors of extremes."""

        def moved(name: str) -> Expr | None:
            if kind_of(name) != "s" or not name[1:].isdigit():
                return time if name == "t" else None
            sensor = self._sensors[number_of(name)]
            if sensor.kind not in EXTREMES or "t" not in sensor.of.expr.variables:
                return None
            self._sensors.append(replace(sensor, of=Formula(sensor.of.key, substitute(sensor.of.expr, "t", time))))
            return slot(f"s{len(self._sensors) - 1}")

        return with_variables(expr, moved)

    def _hold(self, stated: Constraint, direction: int, *, depth: int, in_cost: bool) -> int:
        """Add a constraint with one bound, and return its number."""
        if stated.when == "total":
            stated = replace(
                stated, of=Formula(stated.of.key, self._sampled(stated.of.expr, direction, in_cost=in_cost))
            )
        may_inline = stated.on is None and stated.when != "total"
        expr, on = self._smooth(stated, direction, depth=depth, in_cost=in_cost, inline=may_inline)
        self._constraints.append(replace(stated, of=Formula(stated.of.key, expr), on=on))
        return len(self._constraints) - 1

    def _smooth(
        self, frame: Constraint, direction: int, *, depth: int, in_cost: bool, inline: bool
    ) -> tuple[Expr, Groups | None]:
        """The frame's formula with helpers, and where it holds. With `inline`, one extreme is taken node by node."""
        monotony = self._monotony(frame.of.expr, direction, in_cost=in_cost)
        replacements: dict[Part, Expr] = {}
        on = frame.on
        for part in filter(self._is_convex, monotony.stopped):
            node, own = part
            branches = self._branches(node)
            if node.op == "abs" and (sign := monotony.sign(node.args[0])) and not self._reads_extreme(node):
                replacements[part] = node if self._is_price(node, frame) else sign * node.args[0]
            elif self._keeps_prices and self._is_price(node, frame):
                continue
            elif inline and node.op == "variable" and on is None:
                ((replacements[part], on),) = branches
            elif self._may_help:
                is_number = frame.when == "end" or self._problem.time is None or not self._varies(node)
                how = {"depth": depth + 1, "in_cost": in_cost, "is_number": is_number}
                replacements[part] = self._helper(frame, branches, own, **how)  # type: ignore[arg-type]
        expr = monotony.replaced(replacements)
        if self._reads_extreme(expr) or (in_cost and any(self._is_kink(p, monotony) for p in monotony.passed)):
            self.found.kinks[frame.of.key] = None
        return expr, on

    def _monotony(self, expr: Expr, direction: int, *, in_cost: bool) -> Monotony:
        def stops(part: Part) -> bool:
            if part[0] in self._outputs:
                return True
            if self._reads_extreme(part[0]):
                return self._is_convex(part)
            # A constraint's own abs is smooth where it binds, and stays.
            return in_cost and (is_smooth_power(part[0]) or self._is_convex(part))

        return Monotony(expr, direction, self._known, stops)

    def _is_convex(self, part: Part) -> bool:
        """Whether it is a maximum that is to be small, or a minimum that is to be large."""
        node, direction = part
        if node in self._outputs:
            return False
        if node.op == "variable":
            return kind_of(node.payload) == "s" and _CONVEX.get(self._sensor(node).kind) == direction
        return _CONVEX.get(node.op) == direction and _is_chosen_number(node)

    def _is_kink(self, part: Part, monotony: Monotony) -> bool:
        """Whether it is an abs, max or min that the optimiser can move across its kink."""
        node = part[0]
        if node.op not in _CONVEX or node in self._outputs or not _is_chosen_number(node):
            return False
        is_chosen = any(map(kind_of, node.variables - self._problem.equation.stretch.variables))
        return is_chosen and not (node.op == "abs" and monotony.sign(node.args[0]))

    def _is_price(self, node: Expr, frame: Constraint) -> bool:
        """Whether a cost holds it as c |u|, for an unknown u."""
        if node.op != "abs" or node.args[0] not in self._known or frame.on or frame.when == "always":
            return False
        marked = rewrite(frame.of.expr, lambda other: slot("price") if other is node else other)
        is_whole = frame.when == "total" or not self._varies(node)
        return is_whole and derivative(marked, "price").variables <= {"step"}

    def _branches(self, node: Expr) -> list[tuple[Expr, Groups | None]]:
        """What it is the greatest or least of: formulas, each with the groups at whose nodes it is taken."""
        if node.op == "abs":
            return [(node.args[0], None), (-node.args[0], None)]
        if node.op != "variable":
            inner = walk(node, lambda other: other.args if other.op == node.op else ())
            return [(other, None) for other in inner if other.op != node.op]
        sensor = self._sensor(node)
        if not (level := node.payload[1:].lstrip("0123456789")):
            return [(sensor.of.expr, sensor.on)]
        time = slot("start" if level == "old" else "end")
        return [(substitute(at_level(sensor.of.expr, level), "t", time), sensor.on)]

    def _helper(
        self,
        frame: Constraint,
        branches: list[tuple[Expr, Groups | None]],
        direction: int,
        *,
        depth: int,
        in_cost: bool,
        is_number: bool,
    ) -> Expr:
        """Add a helper that lies beyond all branches at the frame's times, and return its slot."""
        key = frame.of.key
        name = f"{'n' if is_number else 'u'}{len(self._unknowns)}"
        # On the steps that do not count, nothing else would hold it.
        during = ONE if is_number else frame.during
        lower, upper = (Formula(key, call("where", during, side * math.inf, 0.0)) for side in (-1, 1))
        unknown = Unknown(
            frame.key, frame.name, name, lower, upper, Formula(key, ZERO), follows_steps=True, hidden=True
        )
        helper = Helper(len(self._unknowns), direction)
        self._unknowns.append(unknown)
        self.found.helpers.append(helper)
        self.found.depth = max(self.found.depth, depth)
        zero = Formula(key, ZERO)
        for expr, on in branches:
            bound = replace(frame, on=on, lower=zero, upper=zero, tolerance=None)
            if not self._varies(expr) and is_number:
                bound = replace(bound, when="end", during=ONE, on_stage=False)
            elif frame.when == "total":
                bound = replace(bound, when="always", on_stage=True)
            bound = within_phases(_one_sided(bound, expr - slot(name), direction))
            helper.bounds.append(self._hold(bound, direction, depth=depth, in_cost=in_cost))
        return slot(name)

    def _without_ranges(self, expr: Expr) -> Expr:
        def as_difference(name: str) -> Expr | None:
            if kind_of(name) != "s" or (sensor := self._sensors[number := number_of(name)]).kind != "range":
                return None
            if number not in self._ranges:
                self._ranges[number] = len(self._sensors)
                self._sensors += [replace(sensor, kind="max"), replace(sensor, kind="min")]
            level = name[1:].lstrip("0123456789")
            difference = slot(f"s{self._ranges[number]}{level}") - slot(f"s{self._ranges[number] + 1}{level}")
            self._known[difference] = POSITIVE
            return difference

        return with_variables(expr, as_difference)

    def _sensor(self, node: Expr) -> Sensor:
        return self._sensors[number_of(node.payload)]

    def _reads_extreme(self, expr: Expr) -> bool:
        return any(self._sensors[number_of(name)].kind in EXTREMES for name in sensors_in(expr))

    @staticmethod
    def _varies(expr: Expr) -> bool:
        """Whether it may differ from step to step."""
        return bool(dependencies(expr) & {"t", "sensor", "state"})


def _at_first_knot(stated: Constraint, problem: Problem) -> list[Constraint]:
    """A constraint on a recipe's ramps alone, once more for t = 0, at which no step ends. It takes the first row."""
    time = problem.time
    if time is None or stated.when != "always" or stated.on or not time.phases[0].name:
        return []
    schedules = [problem.unknowns[number_of(name)] for name in unknowns_in(stated.of.expr) if kind_of(name) != "n"]
    is_free = all(unknown.knots for unknown in schedules) and any(unknown.start is None for unknown in schedules)
    if not is_free or dependencies(stated.of.expr) - {"unknown", "t"}:
        return []
    first = indicator(time.points, time.points[:-1] == 0)
    of, lower, upper = (Formula(f.key, substitute(f.expr, "t", 0.0)) for f in (stated.of, stated.lower, stated.upper))
    # On later steps its slots stand for other knots, and it has no bounds.
    return [within_phases(replace(stated, of=of, lower=lower, upper=upper, during=first))]


def _is_chosen_number(node: Expr) -> bool:
    """Whether it is free of space, and depends on the choice."""
    used = dependencies(node)
    return bool(used & {"unknown", "sensor"}) and not used & {*SPACE, "state"}


def _one_sided(stated: Constraint, expr: Expr, direction: int) -> Constraint:
    """With this formula, and only the bound that it moves towards in this direction."""
    other = _SIDES[-direction]
    absent = Formula(getattr(stated, other).key, constant(-direction * math.inf))
    return replace(stated, of=Formula(stated.of.key, expr), **{other: absent})  # type: ignore[arg-type]
