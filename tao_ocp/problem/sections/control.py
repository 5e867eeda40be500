"""[control] and [[control.actuators]]: what may be chosen."""

from tao_ocp.problem import limits
from tao_ocp.problem.formulas.expr import SPACE, TIME
from tao_ocp.problem.formulas.slots import UNKNOWN
from tao_ocp.problem.hints import shown
from tao_ocp.problem.schema import ActuatorTable, ControlTable
from tao_ocp.problem.scope import CHOSEN, Scope
from tao_ocp.problem.shorthand_model import Actuator, Control


def read_control(scope: Scope, table: ControlTable) -> Control:
    if table.actuators:
        for key in sorted(table.model_fields_set - {"actuators", "gain", "constant_in_time"}):
            hint = "remove it: actuators need no space" if key == "space" else f"give each actuator its {key}"
            scope.log.fault(f"control.{key}", "applies to a field, not to actuators", hint)
    in_time = frozenset() if table.constant_in_time else TIME
    lower, upper = scope.bounds("control", table.lower, table.upper, SPACE | in_time)
    return Control(
        space=table.space,
        on=scope.groups("control.on", table.on),
        gain=scope.formula("control.gain", table.gain, TIME | UNKNOWN if table.actuators else CHOSEN),
        lower=lower,
        upper=upper,
        initial=scope.formula("control.initial", table.initial, SPACE | in_time),
        constant_in_time=table.constant_in_time and not scope.steady,
        actuators=_actuators(scope, table.actuators, in_time),
    )


def _actuators(scope: Scope, tables: list[ActuatorTable], in_time: frozenset[str]) -> tuple[Actuator, ...]:
    if len(tables) > limits.ACTUATORS:
        cause = f"there are {len(tables)} actuators, and the limit is {limits.ACTUATORS}"
        scope.log.fault("control.actuators", cause, "let the control be a field instead")
        return ()
    actuators = []
    owners: dict[str, str] = {}
    for index, table in enumerate(tables):
        key, name = f"control.actuators[{index}]", table.name or ""
        if not name.strip():
            scope.log.fault(f"{key}.name", "is missing", 'add one, like name = "heater"')
        elif owners.setdefault(name, key) != key:
            cause = f"{shown(name)} is also the name of {owners[name]}"
            scope.log.fault(f"{key}.name", cause, "give each actuator a name of its own")
        shape = scope.formula(f"{key}.shape", table.shape, SPACE | UNKNOWN)
        on = scope.groups(f"{key}.on", table.on)
        lower, upper = scope.bounds(key, table.lower, table.upper, in_time)
        initial = scope.formula(f"{key}.initial", table.initial, in_time)
        actuators.append(Actuator(key, name, shape, on, lower, upper, initial))
    return tuple(actuators)
