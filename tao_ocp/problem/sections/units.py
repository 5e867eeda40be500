"""[units], and `unit` in an entry: labels for messages, charts and tables. Nothing is converted."""

from typing import Any

from tao_ocp.problem.formulas.expr import ONE, Expr, slot, variable
from tao_ocp.problem.model import Problem
from tao_ocp.problem.schema import ConstraintTable, CostTable, ProblemFile
from tao_ocp.problem.scope import Scope

_LONGEST = 40
_DIFFERENCES = {"°C": "K", "degC": "K", "C": "K"}


def read_units(scope: Scope, file: ProblemFile, problem: Problem) -> dict[str, Any]:
    """As the summary has them. An entry without a label takes that of what it reads, where that is plain."""
    labels = _Labels(scope)
    stated = file.units.model_dump() if file.units else {}
    units: dict[str, Any] = {name: labels.checked(f"units.{name}", label) for name, label in stated.items()}
    time = units.get("time", "")
    labels.known[variable("state")] = units.get("state", "")
    labels.known[variable("t")] = time
    labels.known |= {phase.duration: time for phase in (problem.time.phases if problem.time else ())}
    for unknown in problem.unknowns:
        own = labels.checked(f"{unknown.key}.unit", file.unknowns[unknown.name].unit)
        labels.known[slot(unknown.slot)] = own or labels.of(slot(unknown.slot))
    tables: dict[str, Any] = {**file.sensors, **file.states, **file.controllers}
    stated_states = [state for state in problem.states if state.name in file.states]
    for state in stated_states:
        labels.known[slot(state.slot)] = labels.checked(f"{state.key}.unit", tables[state.name].unit)
    for number, sensor in enumerate(problem.sensors):
        read = "" if sensor.kind in ("integral", "heat_flow") else labels.of(sensor.of.expr)
        own = labels.checked(f"{sensor.key}.unit", tables[sensor.name].unit)
        labels.known[slot(f"s{number}")] = own or (difference(read) if sensor.kind == "range" else read)
        if sensor.kind == "value":
            labels.known[slot(f"s{number}")] = labels.known[sensor.of.expr] = own
    costs = {f"cost[{index}]": table for index, table in enumerate(file.cost)}
    constraints = {f"constraint[{index}]": table for index, table in enumerate(file.constraint)}
    named = {
        "unknowns": {unknown.name: labels.of(slot(unknown.slot)) for unknown in problem.unknowns},
        "sensors": {sensor.name: labels.of(slot(f"s{number}")) for number, sensor in enumerate(problem.sensors)},
        "states": {state.name: labels.of(slot(state.slot)) for state in stated_states if state.on},
        "costs": {c.name: labels.of_goal(c.key, costs[c.key], c.weight, time) for c in problem.costs},
        "constraints": {c.name: labels.of_goal(c.key, constraints[c.key], 1.0, time) for c in problem.constraints},
    }
    units |= {kind: {name: label for name, label in each.items() if label} for kind, each in named.items()}
    return {name: label for name, label in units.items() if label}


def difference(unit: str) -> str:
    """The unit of the difference of two values."""
    return _DIFFERENCES.get(unit, unit)


class _Labels:
    """The labels of the names in formulas, and what follows from them."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.known: dict[Expr, str] = {}

    def checked(self, key: str, label: str | None) -> str:
        if label and (len(label) > _LONGEST or not label.isprintable()):
            self._scope.log.fault(key, f"must be a label of up to {_LONGEST} printable characters", 'such as "K/min"')
        return (label or "").strip()

    def of(self, expr: Expr) -> str:
        """Of a name, or of a sum or a difference of names with one label."""
        pending = [expr]
        found = set()
        while pending and len(pending) < 1000:
            node = pending.pop()
            if node.op in ("+", "-", "abs", "max", "min") and node not in self.known:
                pending += [arg for arg in node.args if arg.constant is None]
            else:
                found.add(self.known.get(node, "") if node.constant is None else "")
        label = found.pop() if len(found) == 1 else ""
        return difference(label) if (expr.args[0] if expr.op == "abs" else expr).op == "-" else label

    def of_goal(self, key: str, table: CostTable | ConstraintTable, weight: float, time: str) -> str:
        if label := self.checked(f"{key}.unit", table.unit):
            return label
        expr = self._scope.expression(f"{key}.of", table.of)
        if weight != 1 or (isinstance(table, CostTable) and table.on is not None):
            return ""
        if table.when == "total" and not self._scope.steady:
            return time if expr is ONE else ""
        return self.of(expr)
