"""The problem in mathematical form, from the stored problem file without the files that it names."""

import re
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from markupsafe import Markup, escape

from tao_ocp.report.numerals import number, shortened
from tao_ocp.report.typeset import symbol, typeset

Table = dict[str, Any]

_STATE, _U = symbol("state"), symbol("u")
_INTEGRAL = Markup('<span class="integral">∫</span>')
_VARIES = {None: "one number", "time": "a value a step", "space": "a field {}", "both": "a field {} for each step"}
_INLINE_CHARACTERS = 16
_MOST_LINES = 24
_SPACES = {"P0": "constant on each cell", "P1": "continuous", "variational": "not discretised in space"}


@dataclass
class Statement:
    """Lines are (lead-in, mathematics, where it holds)."""

    lines: list[tuple[str, Markup, str]] = field(default_factory=list)
    definitions: list[tuple[str, Markup, str]] = field(default_factory=list)

    def add(self, lead: str, text: Markup, place: str = "") -> None:
        self.lines.append((lead if all(lead != line[0] for line in self.lines) else "", text, place))

    def define(self, name: Markup, value: Any) -> None:
        if (line := ("", Markup("{} = {}").format(name, typeset(value)), "")) not in self.definitions:
            self.definitions.append(line)

    def factor(self, table: Table, key: str) -> Markup:
        """A short value stands in the formula itself; a long one is named there, and defined below."""
        value = table[key]
        if re.fullmatch(rf"[\w.]{{1,{_INLINE_CHARACTERS}}}|[\d.]+e[-+]\d+", str(value)):
            return typeset(value)
        self.define(symbol(key), value)
        return symbol(key)

    def times(self, table: Table, key: str) -> Markup:
        """A factor that is 1 by default."""
        return Markup() if table.get(key, 1) == 1 else self.factor(table, key) + "\u2009·\u2009"


def statement(problem: Table, summary: Table) -> list[tuple[str, Markup, str]]:
    stated, end = Statement(), summary["time"] and summary["time"]["end"]
    # The mesh file's elements may have set it.
    if symmetry := summary.get("mesh", {}).get("symmetry"):
        problem = {**problem, "mesh": {**problem["mesh"], "symmetry": symmetry}}
    derived = bool(problem.get("exact", {}).get("manufacture"))
    if "objective" in problem and "unknowns" not in problem:
        problem = {"control": {}} | problem
    terms = _objective(stated, problem, end, derived) + [
        _cost(cost, end) for cost in problem.get("cost", [])[:_MOST_LINES]
    ]
    if "fit" in summary:
        terms.insert(0, Markup("½ Σ (({} − {}) / {})²").format(*map(symbol, ("sensor", "reading", "noise"))))
    if terms:
        terms += [Markup("…")] * (len(problem.get("cost", [])) > _MOST_LINES)
        lead = "Minimise" if summary["command"] == "solve" else "Evaluate"
        stated.add(lead, symbol("J") + " = " + Markup(" + ").join(terms))
    _equation(stated, problem, end, derived)
    _states_and_controllers(stated, problem, end)
    _bounds(stated, problem, summary["command"] == "simulate")
    _unknowns_and_constraints(stated, problem, end, summary["command"] == "simulate")
    if derived:
        names = ["source"] + ["target"] * ("objective" in problem) + ["initial"] * bool(end)
        stated.definitions.append(("", Markup(", ").join(map(symbol, names)), "derived from the exact solution"))
        for name in ("state", "adjoint"):
            if name in problem["exact"]:
                stated.define("exact " + symbol(name), problem["exact"][name])
    _names(stated, problem)
    return stated.lines + [("" if row else "where", *line[1:]) for row, line in enumerate(stated.definitions)]


def _groups(table: Table) -> str:
    on = table.get("on", "domain")
    return shortened(", ".join(map(str, on)) if isinstance(on, list) else str(on))


def _on(table: Table) -> str:
    return {"domain": "in the domain", "boundary": "on the boundary"}.get(_groups(table), f"on {_groups(table)}")


def _in_space(table: Table) -> Markup:
    return Markup("{}<sub>{}</sub>").format(_INTEGRAL, _groups(table))


def _when(goal: Table) -> str:
    """Of a cost or a constraint that is no total."""
    phases = _groups({"on": goal["during"]}) if "during" in goal else ""
    if goal.get("when") == "end":
        return f" at the end of {phases}" if phases else " at the end"
    return f" during {phases}" * bool(phases)


def _in_time(end: float | None, goal: Table | None = None) -> Markup:
    if end and goal and "during" in goal:
        return _in_space({"on": goal["during"]})
    return Markup('{}<span class="limits"><span>{}</span>0</span>').format(_INTEGRAL, number(end)) if end else Markup()


def _cost(cost: Table, end: float | None) -> Markup:
    at_end = bool(end) and cost.get("when") == "end"
    is_peak = bool(end) and cost.get("when") == "peak"
    over_time = Markup("max<sub><i>t</i></sub> ") if is_peak else _in_time(None if at_end else end, cost)
    integrals = over_time + (_in_space(cost) if "on" in cost else "")
    weight = Markup("({})\u2009·\u2009").format(typeset(cost["weight"])) if cost.get("weight", 1) != 1 else ""
    return Markup("{}{} ({}){}").format(
        weight, integrals, typeset(cost["of"]), _when(cost) if at_end or is_peak else ""
    )


def _objective(stated: Statement, problem: Table, end: float | None, derived: bool) -> list[Markup]:
    if (objective := problem.get("objective")) is None:
        return []
    in_space, in_time, terms = _in_space(objective), _in_time(end), []
    if "target" in objective or derived:
        weight = stated.times(objective, "weight")
        target = stated.factor(objective, "target") if "target" in objective else symbol("target")
        terms.append(Markup("½ {}{} {}({} − {})²").format(in_time, in_space, weight, _STATE, target))
    if "final_target" in objective:
        weight, target = stated.times(objective, "final_weight"), stated.factor(objective, "final_target")
        state = Markup("{}({})").format(_STATE, number(end)) if end else _STATE
        terms.append(Markup("½ {} {}({} − {})²").format(in_space, weight, state, target))
    if "control" not in problem:
        return terms
    terms.append(Markup("½ · {} ‖{}‖²").format(stated.factor(objective, "alpha"), _U))
    if objective.get("sparsity", 0) != 0:
        terms.append(Markup("{} ‖{}‖<sub>1</sub>").format(stated.factor(objective, "sparsity"), _U))
    return terms


def _equation(stated: Statement, problem: Table, end: float | None, derived: bool) -> None:
    equation, control = problem.get("equation", {}), problem.get("control")
    left = Markup("{}∂{}/∂<i>t</i> ").format(stated.times(equation, "capacity"), _STATE) if end else Markup()
    if end and "enthalpy" in equation:
        left = Markup("∂{}/∂<i>t</i> ").format(symbol("enthalpy"))
    if "enthalpy" in equation:
        stated.define(symbol("enthalpy"), equation["enthalpy"])
    diffusion = stated.times(equation, "diffusion")
    left += Markup("− div({}∇{})").format(diffusion, _STATE) if diffusion else "− Δ" + _STATE
    if equation.get("convection", 0) != 0:
        left += Markup(" + {}\u2009·\u2009∇{}").format(stated.factor(equation, "convection"), _STATE)
    if equation.get("velocity", 0) != 0:
        capacity, carried = (
            (Markup(), symbol("enthalpy")) if "enthalpy" in equation else (stated.times(equation, "capacity"), _STATE)
        )
        left += Markup(" + {}{}\u2009·\u2009∇{}").format(capacity, stated.factor(equation, "velocity"), carried)
    if equation.get("reaction", 0) != 0:
        left += " + " + stated.factor(equation, "reaction")
    right = [symbol("source")] if derived else []
    if equation.get("source", 0) != 0 and not derived:
        right.append(stated.factor(equation, "source"))
    acting, places = Markup(), set()
    if control is not None:
        actuators = control.get("actuators", [])
        acting = stated.times(control, "gain") + (Markup("Σ <i>uᵢ shapeᵢ</i>") if actuators else _U)
        places = {_groups(table) for table in actuators or [control]}
    if places == {"domain"}:
        right.append(acting)
    lead = "subject to" if stated.lines else "Solve"
    span = f", 0 < t ≤ {number(end)}" if end else ""
    stated.add(lead, left + " = " + (Markup(" + ").join(right) or "0"), f"in the domain{span}{_treatment(problem)}")
    boundaries, flux = problem.get("boundary", []), Markup("{}∂{}/∂<i>n</i>").format(diffusion, _STATE)
    for boundary in boundaries[:_MOST_LINES]:
        side, key = (_STATE, "value") if "value" in boundary else (flux, "flux")
        stated.add(lead, side + " = " + typeset(boundary[key]), _on(boundary))
    _omitted(stated.lines, len(boundaries), "boundary conditions")
    enclosures = problem.get("enclosure", [])
    for enclosure in enclosures[:_MOST_LINES]:
        gain = Markup("{} = {}\u2009·\u2009(irradiation − σ<i>T</i>⁴)").format(flux, symbol("emissivity"))
        opening = Markup(", open to {}").format(typeset(enclosure["ambient"])) if "ambient" in enclosure else ""
        values = Markup(", with {} = {}").format(symbol("emissivity"), typeset(enclosure["emissivity"]))
        stated.add(lead, gain + values + opening, _on(enclosure) + ", which radiate to each other")
    _omitted(stated.lines, len(enclosures), "enclosures")
    if all(_groups(boundary) != "boundary" for boundary in (*boundaries, *enclosures)):
        stated.add(lead, flux + " = 0", "on any other boundary" if boundaries or enclosures else "on the boundary")
    contacts, sources = problem.get("contact", []), problem.get("point_source", [])
    for contact in contacts[:_MOST_LINES]:
        across = Markup("the flux across is ({})\u2009·\u2009the jump of {}").format(
            typeset(contact["conductance"]), _STATE
        )
        stated.add(lead, across, "between " + " and ".join(_groups({"on": side}) for side in contact["between"]))
    _omitted(stated.lines, len(contacts), "contacts")
    for source in sources[:_MOST_LINES]:
        stated.add(
            lead, Markup("a point source gives {} at {}").format(typeset(source["power"]), typeset(source["at"]))
        )
    _omitted(stated.lines, len(sources), "point sources")
    heaters = problem.get("heater", [])
    for heater in heaters[:_MOST_LINES]:
        shape = Markup(", spread as {}").format(typeset(heater["shape"])) if "shape" in heater else ""
        stated.add(lead, Markup("a heater gives {}{}").format(typeset(heater["power"]), shape), _on(heater))
    _omitted(stated.lines, len(heaters), "heaters")
    phases = problem.get("time", {}).get("phases", [])
    for phase in phases[:_MOST_LINES]:
        stated.add(lead, Markup("the phase “{}” lasts {}").format(shortened(phase["name"]), typeset(phase["duration"])))
    _omitted(stated.lines, len(phases), "phases")
    if places - {"domain"}:
        stated.add(lead, "the control adds " + acting, _entry(problem, places))
    if end:
        initial = symbol("initial") if derived else typeset(equation.get("initial", 0))
        stated.add(lead, _STATE + " = " + initial, "at t = 0")


def _states_and_controllers(stated: Statement, problem: Table, end: float | None) -> None:
    lead = "subject to" if any(line[0] == "subject to" for line in stated.lines) else "Solve"
    states = list(problem.get("states", {}).items())
    for name, state in states[:_MOST_LINES]:
        left = Markup("∂{}/∂<i>t</i>").format(typeset(name)) if end else "0"
        start = Markup(", from {}").format(typeset(state.get("initial", 0))) if end else ""
        heat = Markup("; it sets free {}").format(typeset(state["heat"])) if "heat" in state else ""
        law = Markup("{} = {}{}{}").format(left, typeset(state["rate"]), start, heat)
        stated.add(lead, law, _on(state) if "on" in state else "")
    _omitted(stated.lines, len(states), "states")
    controllers = list(problem.get("controllers", {}).items())
    for name, controller in controllers[:_MOST_LINES]:
        keys = (key for key in ("gain", "integral_time", "derivative_time", "lower", "upper") if key in controller)
        settings = (Markup("{} {}").format(key.replace("_", " "), typeset(controller[key])) for key in keys)
        parts = map(typeset, (name, controller["sensor"], controller["setpoint"]))
        stated.add(lead, Markup("{} holding {} at {}: ").format(*parts) + Markup(", ").join(settings))
    _omitted(stated.lines, len(controllers), "controllers")


def _treatment(problem: Table) -> str:
    equation, symmetry = problem.get("equation", {}), problem["mesh"].get("symmetry")
    remarks = [f"{symmetry}, with the radius x"] * bool(symmetry)
    remarks += [text for key, text in (("stabilise", "stabilised by SUPG"), ("lumped", "lumped")) if equation.get(key)]
    return "".join(f"; {remark}" for remark in remarks)


def _entry(problem: Table, places: set[str]) -> str:
    """Where the control enters the equation. Without the mesh, not every name tells cells from boundary."""
    names = sorted({name for place in places for name in place.split(", ")})
    sides = {"boundary"} | {axis + end for axis in "xyz" for end in ("min", "max") if "box" in problem["mesh"]}
    if sides.issuperset(names):
        return f"to the flux {_on({'on': names})}"
    return f"on {shortened(', '.join(names))}: to the source in cells, to the flux on a boundary"


def _between(table: Table, middle: Markup) -> Markup:
    lower, upper = typeset(table.get("lower", "-inf")), typeset(table.get("upper", "inf"))
    chain = [lower] * (lower != "−∞") + [middle] + [upper] * (upper != "∞")
    return Markup(" ≤ ").join(chain) if len(chain) > 1 else Markup()


def _bounds(stated: Statement, problem: Table, simulated: bool) -> None:
    control, lead = problem.get("control", {}), "with"
    actuators = control.get("actuators", [])
    constant = ", constant in time" * bool(control.get("constant_in_time"))
    for index, actuator in enumerate(actuators[:_MOST_LINES], 1):
        amplitude, shape = (Markup("{}<sub>{}</sub>").format(name, index) for name in (_U, symbol("shape")))
        parts = [_between(actuator, amplitude), shape + " = " + typeset(actuator.get("shape", 1))]
        if simulated:
            parts[0] = amplitude + " = " + typeset(actuator.get("initial", 0))
        place = f"“{shortened(actuator['name'])}”, {_on(actuator)}{constant}"
        stated.add(lead, Markup(",\u2003").join(part for part in parts if part), place)
    _omitted(stated.lines, len(actuators), "actuators")
    if not actuators and "control" in problem:
        text = _U + " = " + typeset(control.get("initial", 0)) if simulated else _between(control, _U)
        stated.add(lead, text or _U + " unbounded", f"{_on(control)}, {_SPACES[control.get('space', 'P0')]}{constant}")
    if corridor := _between(problem.get("state_bounds", {}), _STATE):
        stated.add(lead, corridor, _on(problem["state_bounds"]))


def _unknowns_and_constraints(stated: Statement, problem: Table, end: float | None, simulated: bool) -> None:
    unknowns, constraints = problem.get("unknowns", {}), problem.get("constraint", [])
    for constraint in constraints[:_MOST_LINES]:
        when = constraint.get("when", "always") if end else ""
        of = (
            _in_time(end, constraint) + " " + typeset(constraint["of"])
            if when == "total"
            else typeset(constraint["of"])
        )
        remarks = [f"“{shortened(constraint['name'])}”"] if "name" in constraint else []
        remarks += [_on(constraint)] * ("on" in constraint) + [_when(constraint).strip()] * (when in ("always", "end"))
        stated.add("with", _between(constraint, of) or of, ", ".join(filter(None, remarks)))
    _omitted(stated.lines, len(constraints), "constraints")
    for name, unknown in list(unknowns.items())[:_MOST_LINES]:
        text = (
            symbol(name) + " = " + typeset(unknown.get("initial", 0)) if simulated else _between(unknown, symbol(name))
        )
        kind = "ramps between knots" if "knots" in unknown else _VARIES[unknown.get("varies")].format(_on(unknown))
        kind = "a ramp in each phase" if unknown.get("knots") == "phases" else kind
        kind += f", held in {_groups({'on': unknown['hold']})}" if unknown.get("hold") else ""
        kind += f", from {shortened(str(unknown['start']))}" if "start" in unknown else ""
        stated.add("for" if simulated else "by choosing", text or symbol(name), kind)
    _omitted(stated.lines, len(unknowns), "unknowns")


def _names(stated: Statement, problem: Table) -> None:
    parameters, data = list(problem.get("parameters", {}).items()), list(problem.get("data", {}).items())
    for name, value in parameters[:_MOST_LINES]:
        stated.define(symbol(name), value)
    _omitted(stated.definitions, len(parameters), "parameters")
    curves = list(problem.get("curves", {}).items())
    for name, points in curves[:_MOST_LINES]:
        if isinstance(points, list):
            stated.definitions.append(("", symbol(name) + escape(" is the curve through ") + typeset(points), ""))
        else:
            origin = shortened(PurePath(points.get("file") or points["result"]).name)
            stated.definitions.append(("", symbol(name) + escape(" is a curve"), f"from {origin}"))
    _omitted(stated.definitions, len(curves), "curves")
    for name, source in data[:_MOST_LINES]:
        origin = PurePath(source.get("file") or source.get("result", "")).name
        stated.definitions.append(("", symbol(name) + escape(" is data"), f"from {shortened(origin)}"))
    _omitted(stated.definitions, len(data), "data")


def _omitted(lines: list[tuple[str, Markup, str]], count: int, things: str) -> None:
    if count > _MOST_LINES:
        lines.append(("", Markup("…"), f"{count - _MOST_LINES:,} more {things} in the problem file below"))
