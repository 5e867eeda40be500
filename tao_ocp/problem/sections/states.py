"""[states] and [controllers]: further variables with a rate law, and the PID controllers that are made of them."""

import math
from collections.abc import Iterator
from functools import partial

from tao_ocp.problem.formulas.expr import SPACE, TIME, ZERO, Expr, call, slot, variable
from tao_ocp.problem.formulas.slots import (
    DIFF,
    FURTHER,
    SENSOR,
    UNKNOWN,
    at_end,
    dependencies,
    diff,
    number_of,
    sensors_in,
    with_variables,
)
from tao_ocp.problem.formulas.tokens import FormulaError
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.model import Formula, Sensor, State
from tao_ocp.problem.schema import ControllerTable, ProblemFile, StateTable
from tao_ocp.problem.scope import CHOSEN, FAULTY, FEEDBACK, MATERIAL, Scope, canonical
from tao_ocp.problem.sections.names import is_free

# Fields of fields.vtkhdf, and the first column of sensors.csv.
_TAKEN = ("adjoint", "control", "target", "final_target", "multiplier", "state_active", "time")
_OF_NUMBERS = TIME | UNKNOWN | FEEDBACK


class FurtherStates:
    """Their names are declared before the parameters are read, as each may use the other."""

    def __init__(self, scope: Scope, file: ProblemFile, sensors: int) -> None:
        """`sensors` is the number of the file's own. A controller stands for a further one until it is read."""
        self._scope = scope
        self._moves = bool(file.equation and file.equation.velocity)
        self._counts = {"a": 0, "w": 0}
        self._states: list[tuple[str, str, StateTable]] = []
        self._controllers: list[tuple[str, int, ControllerTable]] = []
        self._resets: list[State] = []
        self._outputs: list[Sensor] = []
        for word, table in scope.limited("states", list(file.states.items())):
            if self._is_declared("states", word):
                self._states.append((word, self._new_slot("w" if table.on is None else "a"), table))
                scope.names[canonical(word)] = slot(self._states[-1][1])
        for word, controller in scope.limited("controllers", list(file.controllers.items())):
            if self._is_declared("controllers", word):
                self._controllers.append((word, sensors + len(self._controllers), controller))
                scope.names[canonical(word)] = slot(f"s{self._controllers[-1][1]}")

    def define_controllers(self) -> None:
        """Let each controller's name stand for the formula of its output, also in the parameters."""
        scope = self._scope
        for word, number, table in self._controllers:
            key = f"controllers.{word}"
            output = self._output(key, word, number, table)
            self._outputs.append(Sensor(key, word, Formula(key, output), kind="value"))
            for name, expr in list(scope.names.items()):
                scope.names[name] = with_variables(expr, partial(_in_place_of, number, output))
                if output is FAULTY and scope.names[name] is not expr:
                    del scope.names[name]
                    scope.faulty.add(name)

    def read(self) -> tuple[State, ...]:
        return (*(self._state(*entry) for entry in self._states), *self._resets)

    def columns(self) -> Iterator[Sensor]:
        """What sensors.csv shows beside the sensors: the controllers, and the states that are one number."""
        yield from self._outputs
        for word, own, table in self._states:
            if table.on is None:
                yield Sensor(f"states.{word}", word, Formula(f"states.{word}", slot(own)), kind="value")

    def _is_declared(self, table: str, word: str) -> bool:
        scope = self._scope
        key = f"{table}.{word}"
        name = canonical(word)
        if name in _TAKEN:
            scope.log.fault(key, f"{name} has another meaning in the result's files", "choose another name")
        if scope.log.is_sound(key) and is_free(scope, key, name):
            return True
        scope.faulty.add(name)
        return False

    def _new_slot(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind}{self._counts[kind] - 1}"

    def _state(self, word: str, own: str, table: StateTable) -> State:
        scope = self._scope
        key = f"states.{word}"
        on = None if table.on is None else scope.groups(f"{key}.on", table.on)
        if table.rate is None:
            scope.log.fault(f"{key}.rate", "is missing", "give its time derivative as a formula")
        if on is None and "heat" in table.model_fields_set:
            scope.log.fault(f"{key}.heat", "needs on, as only a field sets heat free", "add on, or use a [[heater]]")
        rate = scope.formula(f"{key}.rate", table.rate, (_OF_NUMBERS if on is None else MATERIAL | FEEDBACK) | DIFF)
        if any("_" in name for name in rate.expr.variables):
            scope.log.fault(rate.key, "cannot use a gradient, as it holds at the nodes", "read that through a sensor")
        initial = scope.formula(f"{key}.initial", table.initial, CHOSEN - SPACE if on is None else CHOSEN, at=0.0)
        if on is not None and self._moves:
            cause = "stays where it is, although equation.velocity moves the material"
            scope.log.warn(key, cause, "if the state is to travel along, let the source move instead of the material")
        heat = scope.formula(f"{key}.heat", table.heat, MATERIAL | FEEDBACK)
        lower, upper = (bound.expr.constant for bound in scope.bounds(key, table.lower, table.upper, frozenset()))
        assert lower is not None and upper is not None
        if (start := initial.expr.constant) is not None:
            if start < lower or start > upper:
                scope.log.fault(
                    initial.key, f"{start:g} lies outside the range of {lower:g} to {upper:g}", "move it in"
                )
            elif rate.expr is not ZERO and substitute(rate.expr, own, start) is ZERO:
                cause = f"is zero while {word} has its initial value of {start:g}, so the law never starts"
                scope.log.warn(rate.key, cause, f"start a little off that value, with {initial.key}")
        return State(key, word, own, rate, initial, heat, on, lower, upper)

    def _output(self, key: str, word: str, number: int, table: ControllerTable) -> Expr:
        scope = self._scope
        for name in ("sensor", "setpoint", "gain"):
            if getattr(table, name) is None:
                scope.log.fault(f"{key}.{name}", "is missing", "a controller needs a sensor, a setpoint and a gain")
        sensor, setpoint, gain, lead, lag = (
            self._setting(f"{key}.{name}", 1 if getattr(table, name) is None else getattr(table, name), number)
            for name in ("sensor", "setpoint", "gain", "derivative_time", "integral_time")
        )
        if sensor.expr is not FAULTY and "sensor" not in dependencies(sensor.expr):
            scope.log.fault(sensor.key, "reads no sensor", 'give the name of one, as in sensor = "core"')
        scope.check_sign(lead, or_zero=True)
        scope.check_sign(lag)
        lower, upper = scope.bounds(key, table.lower, table.upper, TIME | UNKNOWN)
        integrates = table.integral_time is not None
        initial = scope.formula(f"{key}.initial", table.initial, TIME | UNKNOWN, at=0.0 if integrates else None)
        error = setpoint.expr - sensor.expr
        if lead.expr is not ZERO and not scope.steady:
            try:
                error -= lead.expr * diff(sensor.expr, variable("t"))
            except FormulaError as failure:
                scope.log.fault(lead.key, failure.cause, failure.hint)
        parts = sensor, setpoint, gain, lead, lag, lower, upper, initial
        if not scope.log.is_sound(key) or any(part.expr is FAULTY for part in parts):
            return FAULTY
        reset = slot(self._new_slot("w")) if integrates else initial.expr
        output = call("clip", gain.expr * error + reset, lower.expr, upper.expr)
        if integrates:
            rate = Formula(key, (output - reset) / lag.expr)
            heat = Formula(key, ZERO)
            self._resets.append(State(key, word, reset.payload, rate, initial, heat, None, -math.inf, math.inf))
        return output

    def _setting(self, key: str, value: object, number: int) -> Formula:
        """It may use the controllers above, as the inner loop of a cascade does."""
        formula = self._scope.formula(key, value, TIME | UNKNOWN | SENSOR | FURTHER)
        if any(number_of(name) >= number for name in sensors_in(formula.expr)):
            self._scope.log.fault(key, "uses this controller, or one below it", "it may use only those above it")
            return Formula(key, FAULTY)
        return formula


def _in_place_of(number: int, output: Expr, name: str) -> Expr | None:
    """The output where a variable is the controller with this number, on a step or at one of its ends."""
    level = name.removeprefix(f"s{number}")
    return output if not level else at_end(output, level) if level in ("old", "new") else None
