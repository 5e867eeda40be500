"""Turns a document's values into formulas, numbers and groups, given the names defined so far.

A faulty value is logged and replaced by a stand-in, so that one pass finds every fault.
"""

import math
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from tao_ocp.errors import Fault
from tao_ocp.problem import limits
from tao_ocp.problem.data.doubts import Doubt
from tao_ocp.problem.data.function import function_data
from tao_ocp.problem.data.stamps import Start
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.expr import SPACE, TIME, Expr, constant, sampled, slot, table
from tao_ocp.problem.formulas.parser import BUILT_IN, UnknownName, parse
from tao_ocp.problem.formulas.slots import FURTHER, SENSOR, UNKNOWN, dependencies, further_in, with_signals
from tao_ocp.problem.formulas.tokens import FormulaError
from tao_ocp.problem.formulas.traversal import substitute, walk
from tao_ocp.problem.hints import shown
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Formula

T = TypeVar("T")
SPACE_TIME = SPACE | TIME
WITH_STATE = SPACE_TIME | {"state"}
CHOSEN = SPACE_TIME | UNKNOWN
"""The variables of data that may depend on unknowns."""
MATERIAL = WITH_STATE | UNKNOWN
FEEDBACK = SENSOR | FURTHER
"""What the equation may read beside those: sensors, controllers and further states."""
# NaN fails every comparison, so checks of a value's range pass over it.
FAULTY = constant(math.nan)


class Scope:
    def __init__(self, log: FaultLog, *, steady: bool) -> None:
        self.log = log
        self.steady = steady
        self.end = math.nan
        self.names = dict(BUILT_IN)
        self.numbers: dict[str, float] = {}
        self.curves: dict[str, Callable[[Expr], Expr]] = {}
        # Names that are declared, but not usable: those further down, and those with faults of their own.
        self.later: set[str] = set()
        self.faulty: set[str] = set()
        self.starts: list[Start] = []
        """Of the files whose times count from their first row."""
        self._doubts: list[tuple[str, Doubt]] = []

    def doubt(self, key: str, doubt: Doubt) -> None:
        """Tell what a file leaves open. [data] is read before [time], so some doubts wait for `set_end`."""
        if doubt.least_end and math.isnan(self.end):
            self._doubts.append((key, doubt))
        elif doubt.least_end > self.end and not doubt.faint:
            self.log.fault(key, doubt.cause, doubt.hint)
        elif doubt.least_end > self.end or not doubt.faint:
            # One doubt about a file does not follow from another, so none may hide the next.
            self.log.warnings.append(Fault(key, doubt.cause, doubt.hint))

    def set_end(self, end: float) -> None:
        self.end = end
        waiting = self._doubts
        self._doubts = []
        for key, doubt in waiting:
            self.doubt(key, doubt)

    def expression(self, key: str, value: Any) -> Expr:
        """A number, a formula, a per-group table or a Python function; FAULTY if it is none of them."""
        if self.log.is_full:
            return FAULTY
        if isinstance(value, dict) and value:
            entries = {name: self.expression(f"{key}.{name}", entry) for name, entry in value.items()}
            return FAULTY if FAULTY in entries.values() else table(entries)
        if isinstance(value, str):
            return self._parsed(key, value)
        if callable(value):
            with self.log.catching():
                return sampled(function_data(key, value))
        elif isinstance(value, bool) or not isinstance(value, int | float):
            found = "an empty table" if value == {} else shown(value)
            hint = 'write it like 2.5 or "2 * pi"'
            if isinstance(value, list) and key.startswith(
                ("equation.velocity.", "equation.convection.", "equation.diffusion.")
            ):
                hint = "put a per-group table in each component, as in [{ pipe = 2, wall = 0 }, 0]"
            self.log.fault(key, f"must be a number or a formula, not {found}", hint)
        elif value != value or (isinstance(value, int) and abs(value) > 1e308):
            self.log.fault(key, f"{shown(value)} cannot be computed with", "give a number below 1e308")
        else:
            return constant(value)
        return FAULTY

    def _parsed(self, key: str, text: str) -> Expr:
        try:
            expr = parse(text, self.names, self.curves)
        except FormulaError as error:
            name = error.name if isinstance(error, UnknownName) else None
            if name in self.later:
                self.log.fault(key, f"{name} is not defined yet", "a parameter may use only those above it")
            elif name not in self.faulty:
                self.log.fault(key, error.cause, error.hint)
            return FAULTY
        nodes = walk(expr)
        if FAULTY in nodes and self.faulty & self.curves.keys():
            pass  # The curve's own fault is logged.
        elif FAULTY in nodes:
            hint = "look for 0/0, or a root or logarithm of a negative number"
            self.log.fault(key, f"{shown(text)} is not a number (NaN)", hint)
        elif len(nodes) > limits.FORMULA_OPERATIONS:
            cause = f"with its parameters the formula has more than {limits.FORMULA_OPERATIONS} operations"
            self.log.fault(key, cause, "simplify it, or tabulate it as [data]")
        else:
            return expr
        return FAULTY

    def formula(
        self,
        key: str,
        value: Any,
        allowed: frozenset[str] = SPACE_TIME,
        *,
        infinite: float | None = None,
        at: float | None = None,
    ) -> Formula:
        """A formula of the `allowed` variables. It may equal `infinite`, and `at` fixes its time."""
        expr = self.expression(key, value)
        nodes, used = walk(expr), dependencies(expr)
        if extra := _needs(expr, allowed) - allowed:
            self.log.fault(key, *_misplaced(key, extra, allowed, nodes))
        elif self.steady and "t" in used:
            self.log.fault(key, "depends on t, but the problem is steady", "add [time], or remove t")
        elif any(value != infinite for value in _infinite_values(expr)):
            hint = "only a lower bound may be -inf, and only an upper bound inf"
            self.log.fault(key, "is infinite", hint)
        else:
            self._check_data_span(key, nodes, *((0.0, self.end) if at is None else (at, at)))
            return Formula(key, expr if at is None else substitute(expr, "t", at))
        return Formula(key, FAULTY)

    def optional(self, key: str, value: Any, allowed: frozenset[str] = SPACE_TIME) -> Formula | None:
        return None if value is None else self.formula(key, value, allowed)

    def bounds(self, key: str, lower: Any, upper: Any, allowed: frozenset[str]) -> tuple[Formula, Formula]:
        low = self.formula(f"{key}.lower", lower, allowed, infinite=-math.inf)
        high = self.formula(f"{key}.upper", upper, allowed, infinite=math.inf)
        least, most = low.expr.constant, high.expr.constant
        if least is not None and most is not None and least > most:
            self.log.fault(low.key, f"{least:g} lies above {high.key}, {most:g}", "swap them, or widen them")
        return low, high

    def _check_data_span(self, key: str, nodes: list[Expr], start: float, end: float) -> None:
        # Times in a file are rounded, often to six or seven digits.
        slack = 1e-6 * self.end
        for data in (node.payload for node in nodes if node.op == "data"):
            times = data.source.times
            if times is not None and (times[0] > start + slack or times[-1] < end - slack):
                needed = f"t = {start:g}" + (f" to {end:g}" if end > start else "")
                cause = f"the data cover t = {times[0]:g} to {times[-1]:g}, but {key} needs {needed}"
                self.log.fault(
                    f"data.{data.name}", cause, data.shortfall or "extend the data, or check the unit of time"
                )

    def number(self, key: str, value: Any) -> float:
        """A finite number, or a formula of parameters that gives one; NaN after a fault."""
        if value is None:
            self.log.fault(key, "is missing", f"add {key.rpartition('.')[2]} = ...")
        elif (result := self.expression(key, value).constant) is None:
            self.log.fault(key, "must be one number", "it may use parameters, but not x, y, z, t, data or unknowns")
        elif math.isinf(result):
            self.log.fault(key, "is infinite", "give a finite number")
        else:
            if "[" not in key:
                self.numbers[key] = result
            return result
        return math.nan

    def positive(self, key: str, value: Any, *, or_zero: bool = False) -> float:
        result = self.number(key, value)
        self.check_sign(Formula(key, constant(result)), or_zero=or_zero)
        return result if result > 0 or (or_zero and result == 0) else math.nan

    def check_sign(self, formula: Formula, *, or_zero: bool = False) -> None:
        """Refuse a constant that is not positive. What varies can be judged only on the mesh."""
        value = formula.expr.constant
        if value is not None and (value < 0 or (value == 0 and not or_zero)):
            cause = f"must be positive{' or zero' * or_zero}, not {value:g}"
            self.log.fault(formula.key, cause, "check its sign" if value else "a small value will do")

    def count(self, key: str, value: Any, least: int, most: int) -> int:
        """A whole number in a range; `least` after a fault."""
        result = self.number(key, value)
        if math.isnan(result):
            return least
        if not math.isclose(result, round(result), rel_tol=1e-12):
            self.log.fault(key, f"must be a whole number, not {result:.12g}", "round it, or use ceil(...)")
        elif not least <= round(result) <= most:
            self.log.fault(key, f"{result:.12g} is out of range", f"it may be {least} to {most:,}")
        else:
            return round(result)
        return least

    def position(self, key: str, value: Any, most: int, least: int) -> tuple[Formula, ...]:
        """A point that may move: between `least` and `most` formulas of t."""
        value = [value] if least == 1 and isinstance(value, int | float | str) else value
        if not isinstance(value, list) or not least <= len(value) <= most:
            count = f"{most} coordinate{'s' * (most > 1)}" if least == most else f"{least} to {most} coordinates"
            cause = "is missing" if value is None else f"must be {count}, not {shown(value)}"
            self.log.fault(key, cause, "give one for each axis of the mesh, in square brackets")
            return ()
        return tuple(self.formula(f"{key}[{axis}]", item, TIME | UNKNOWN) for axis, item in enumerate(value))

    def limited(self, key: str, entries: list[T]) -> list[T]:
        if len(entries) <= limits.ENTRIES:
            return entries
        self.log.fault(key, f"there are {len(entries):,} entries, and the limit is {limits.ENTRIES:,}")
        return []

    def groups(self, key: str, value: Any) -> Groups:
        items = value if isinstance(value, list) else [value]
        hint = 'name a group, as in on = "boundary", or several, as in on = ["xmin", 3]'
        if value is None or not items:
            self.log.fault(key, "is missing" if value is None else "is empty", hint)
            return ()
        for item in items:
            is_number = type(item) is int and abs(item) < 2**63
            if not is_number and not (isinstance(item, str) and item):
                self.log.fault(key, f"{shown(item)} is not a group's name or number", hint)
                return ()
        return tuple(dict.fromkeys(str(item) for item in items))


def canonical(name: str) -> str:
    """A name as formulas see it: an accented letter is the same however it was typed."""
    return unicodedata.normalize("NFC", name)


def _needs(expr: Expr, allowed: frozenset[str]) -> frozenset[str]:
    """Its `dependencies`, with further states apart. Where sensors are allowed, so are their rates."""
    further = further_in(expr)
    is_field = any(name.startswith("a") for name in further)
    if allowed >= FEEDBACK:
        expr = with_signals(expr, lambda _: slot("s0"))
    found = (dependencies(slot(name)) - ({"state", "sensor"} if name in further else set()) for name in expr.variables)
    return frozenset().union(*found, FURTHER if further else (), SPACE if is_field else ())


def _infinite_values(expr: Expr) -> Iterable[float]:
    entries = expr.args if expr.op == "table" else (expr,)
    return [entry.constant for entry in entries if entry.constant is not None and math.isinf(entry.constant)]


def _misplaced(key: str, extra: frozenset[str], allowed: frozenset[str], nodes: list[Expr]) -> tuple[str, str]:
    if key.startswith("heater") and key.endswith(".shape") and extra <= {"unknown", "state"}:
        return "can depend only on space and time", "put unknowns into power; equation.source takes any formula"
    if key.startswith("heater") and extra <= SPACE:
        return "is a total, and cannot vary in space", "say how it is spread with shape"
    if "sensor" in extra:
        return "cannot use a sensor or a controller", "the equation, rates, costs and constraints can"
    if "further" in extra:
        return "cannot depend on one of the [states]", "the equation, rates, sensors, costs and constraints can"
    if key.startswith(("states.", "controllers.")) and extra & {*SPACE, "state"} and not allowed & SPACE:
        hint = "read the state through a sensor" + ", or add on to make it a field" * key.startswith("states.")
        return "must be free of space", hint
    if "diff" in extra:
        return "cannot use diff", "only sensors, rates, costs and constraints can"
    if "unknown" in extra:
        return "cannot depend on an unknown", "to limit one unknown by another, add a [[constraint]]"
    if "state" in extra:
        return "cannot depend on state", "only materials, sources, fluxes, rates, sensors, costs and constraints can"
    if key.startswith("unknowns."):
        return f"cannot depend on {' or '.join(sorted(extra))}", "the unknown does not vary so: see its key varies"
    if "t" in extra:
        hint = "an actuator's shape, and a control that is constant in time, do not vary; control.gain may"
        return "cannot depend on t", hint
    cause = "cannot be a per-group table" if nodes[-1].op == "table" else "cannot depend on x, y or z"
    aside = "; an actuator's shape may vary in space" * key.startswith("control")
    return cause, f"give {'a formula of t' if 't' in allowed else 'a number'}{aside}"
