"""The tables and keys of a problem file, with their defaults.

Pydantic checks the structure. Formulas, numbers and groups pass through it, since they can be judged
only with the parameters at hand; their JSON forms are stated here for editors.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from tao_ocp.problem.mesh_spec import Element, LengthUnit, Symmetry
from tao_ocp.problem.model import Over, Scheme, Space, Varies
from tao_ocp.problem.solver_spec import Coarse, Method


def _list_of(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


def _one_or_list(item: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [item, _list_of(item)]})


_NUMBER = {"type": ["number", "string"]}
_FORMULA = {"anyOf": [_NUMBER, {"type": "object", "additionalProperties": _NUMBER}]}

Number = Annotated[Any, WithJsonSchema(_NUMBER)]
Numbers = Annotated[Any, WithJsonSchema(_list_of(_NUMBER))]
NumberOrNumbers = Annotated[Any, _one_or_list(_NUMBER)]
Points = Annotated[Any, WithJsonSchema(_list_of(_list_of(_NUMBER)))]
Formula = Annotated[Any, WithJsonSchema(_FORMULA)]
FormulaOrList = Annotated[Any, _one_or_list(_FORMULA)]
FormulaOrMatrix = Annotated[Any, WithJsonSchema({"anyOf": [_FORMULA, _list_of(_list_of(_FORMULA))]})]
On = Annotated[Any, _one_or_list({"type": ["string", "integer"]})]
Sides = Annotated[Any, WithJsonSchema(_list_of({"type": ["string", "integer", "array"]}))]
Curve = Annotated[Any, WithJsonSchema({"anyOf": [_list_of(_list_of(_FORMULA)), {"type": "object"}]})]
Readings = Annotated[Any, WithJsonSchema({"type": ["number", "string", "object"]})]
Names = Annotated[Any, _one_or_list({"type": "string"})]
Keys = Annotated[Any, WithJsonSchema({"type": "object"})]
Interval = Annotated[Any, WithJsonSchema({"anyOf": [_list_of(_NUMBER), {"type": "object"}]})]
Option = Annotated[Any, WithJsonSchema({"type": ["string", "number", "boolean"]})]


def _key(description: str, default: Any = None) -> Any:
    return Field(default, description=description)


def _requires(*keys: str) -> ConfigDict:
    # Only editors are told: the loader reports a missing key itself, along with all other faults.
    return ConfigDict(json_schema_extra={"required": list(keys)})


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class FileTable(Table):
    file: str | None = _key("A CSV or .xlsx file, relative to the problem file")
    column: str | None = _key("The column that holds the values; needed if there are several")
    decimal: Literal[".", ","] | None = _key("The file's decimal mark; needed only if it is ambiguous")
    sheet: str | None = _key("A workbook's sheet; needed if several fit")
    time: NumberOrNumbers = _key('The column of times, or those of date and time; of a result, a time or "end"')
    time_scale: Number = _key("A factor on the file's times")
    time_shift: Number = _key("Added to the times after that", 0)
    day_first: bool | None = _key("Whether 03/04/2026 is the 3rd of April; needed only if it is ambiguous")
    scale: Number = _key("A factor on the file's coordinates", 1)
    missing: NumberOrNumbers = _key("Marks that stand for no reading, such as -9999; their rows are skipped")


class ReadingsTable(FileTable):
    crop: bool = _key("Leave out readings beyond the time span, instead of refusing them", False)


class DataTable(FileTable):
    result: str | None = _key("The folder of an earlier run")
    field: str = _key("The field of that run", "state")
    unknown: str | None = _key("Instead of a field: an unknown of that run")


class BallTable(Table):
    model_config = _requires("center", "radius")
    center: Numbers = _key("Two coordinates for a disk, three for a ball")
    radius: Number = _key("The radius")


class MeshTable(Table):
    box: Points = _key("Two opposite corners")
    cells: NumberOrNumbers = _key("The box's cells per side: one number, or one per axis")
    vertices: Points = _key("Points that span a convex polygon or polyhedron")
    ball: BallTable | None = _key("A disk or a ball")
    file: str | None = _key("A geometry or a mesh, relative to the problem file")
    unit: LengthUnit | None = _key("The unit to which a STEP file is converted; else millimetres")
    join: bool = _key("Whether bodies that touch or overlap are to be joined", True)
    size: Number = _key("The cell size that Gmsh aims at, before scaling")
    element: Element | None = _key("Triangles and tetrahedra (P1), or quadrilaterals and hexahedra (Q1)")
    scale: Number = _key("A factor on the coordinates", 1)
    refine: Number = _key("The number of uniform refinements", 0)
    symmetry: Symmetry | None = _key("A round body, with x as the radius")
    parameters: dict[str, Number] = _key("Numbers for a .geo script, which declares them with DefineConstant", {})


class PhaseTable(Table):
    model_config = _requires("name", "duration", "steps")
    name: str | None = _key("A name of its own")
    duration: Number = _key("A formula of parameters and unknown numbers")
    steps: Number = _key("The number of its even steps")


class TimeTable(Table):
    end: Number = _key("The final time")
    steps: Number = _key("The number of even steps")
    points: Numbers = _key("The time levels from 0, instead of end and steps")
    phases: list[PhaseTable] | None = _key("Spans of time that follow each other, instead of end and steps")
    scheme: Scheme = _key("The time-stepping scheme", "dg0")


class EquationTable(Table):
    capacity: Formula = _key("The factor on the time derivative, which may use state", 1)
    enthalpy: Formula = _key("Instead of capacity: the heat in a unit of volume, a formula of state")
    diffusion: FormulaOrMatrix = _key("A formula, or a matrix of formulas, which may use state", 1)
    convection: FormulaOrList = _key("The factor on the state's gradient: one formula per axis", 0)
    velocity: FormulaOrList = _key("The material's velocity, which capacity multiplies: one formula per axis", 0)
    stabilise: bool = _key("Streamline upwinding (SUPG), for a flow that the mesh does not resolve", False)
    lumped: bool = _key("Lump storage, reactions and fluxes at the nodes, against undershoot", False)
    reaction: Formula = _key("A term on the left-hand side, which may use state", 0)
    source: Formula = _key("The right-hand side, which may use state", 0)
    initial: Formula = _key("The state at t = 0; in a steady problem, the first guess", 0)


class BoundaryTable(Table):
    model_config = _requires("on")
    on: On = _key("The boundary groups")
    value: Formula = _key("The state there")
    flux: Formula = _key("The inward flux there, which may use state")


class ContactTable(Table):
    model_config = _requires("between", "conductance")
    between: Sides = _key("Two groups of cells that touch")
    conductance: Formula = _key("The flux across for each unit of the state's jump")


class PointSourceTable(Table):
    model_config = _requires("at", "power")
    at: Numbers = _key("Its coordinates, which may be formulas of t")
    power: Number = _key("The heat that it gives in a unit of time, a formula of t")


class HeaterTable(Table):
    model_config = _requires("on", "power")
    on: On = _key("The cells or the boundary that it heats")
    power: Number = _key("Its total power, a formula of t and unknowns")
    shape: Formula = _key("How the power is spread; it is scaled so that its integral is 1", 1)


class SensorTable(ReadingsTable):
    measured: Readings = _key("Its reading in a steady problem, or a table that names a file of readings")
    noise: Number = _key("The standard deviation of one reading", 1)
    at: Numbers = _key("A point, whose coordinates may be formulas of t")
    of: Formula = _key("What is read at that point", "state")
    mean: Formula = _key("Instead of at: a formula to average")
    integral: Formula = _key("Instead of at: a formula to integrate")
    max: Formula = _key("Instead of at: a formula whose greatest value at the nodes is read")
    min: Formula = _key("Instead of at: a formula whose least value at the nodes is read")
    range: Formula = _key("Instead of at: a formula whose greatest less its least value is read")
    heat_flow: On = _key("Instead of at: the boundary through which the heat that leaves is read")
    on: On = _key("The cells or the boundary of a mean, an integral, a max, a min or a range", "domain")
    unit: str | None = _key("A label for its values")


class StateTable(Table):
    model_config = _requires("rate")
    on: On = _key("The cells or the boundary on which it is a field; without this it is one number")
    rate: Formula = _key("Its time derivative")
    initial: Formula = _key("Its value at t = 0; in a steady problem, the first guess", 0)
    heat: Formula = _key("The heat that a field sets free in a unit of volume or area as it rises by one", 0)
    lower: Number = _key("The least value that the law can reach", "-inf")
    upper: Number = _key("The greatest value that the law can reach", "inf")
    unit: str | None = _key("A label for its values")


class ControllerTable(Table):
    model_config = _requires("sensor", "setpoint", "gain")
    sensor: Number = _key("The sensor that it reads")
    setpoint: Number = _key("What that is to read, a formula of t and unknowns")
    gain: Number = _key("The output for each unit of the error")
    integral_time: Number = _key("The time in which the reset repeats the proportional action; none by default")
    derivative_time: Number = _key("How far ahead it extrapolates the sensor", 0)
    initial: Number = _key("The reset at t = 0, which is the output without any error", 0)
    lower: Number = _key("The least output", "-inf")
    upper: Number = _key("The greatest output", "inf")
    unit: str | None = _key("A label for its output")


class EnclosureTable(Table):
    model_config = _requires("on", "emissivity")
    on: On = _key("The boundary groups that exchange radiation")
    emissivity: Formula = _key("From 0 to 1; it may use state and unknowns")
    ambient: Number = _key("The temperature of black surroundings, seen through any opening")
    mirrors: dict[str, NumberOrNumbers] = _key("Planes of symmetry, such as { x = 0 }", {})
    patches: Number = _key("The most patches into which the facets are grouped; by default 400 to 3,000, by the mesh")
    stefan_boltzmann: Number = _key("The constant in the problem's units, if these are not SI")
    absolute_zero: Number = _key("The state at absolute zero, if units.state is neither K nor °C")


class UnknownTable(Table):
    varies: Varies | None = _key("What it is a function of; without this it is one number")
    knots: NumberOrNumbers = _key('Ramps instead of steps: the number of even times, a list of times, or "phases"')
    hold: Names = _key('With knots = "phases": the phases in which it stays constant')
    start: Number = _key("With knots: the fixed value of the first")
    on: On = _key("The cells or the boundary of a field", "domain")
    space: Literal["P0", "P1"] | None = _key("Of a field: P1 if it is a boundary value or differentiated, else P0")
    lower: Formula = _key("The lower bound", "-inf")
    upper: Formula = _key("The upper bound", "inf")
    initial: FormulaOrList = _key("The first guess, which simulate applies; with knots, it may be a list", 0)
    per_case: bool = _key("Whether each case has its own; by default all share it", False)
    unit: str | None = _key("A label for its values")


class CostTable(Table):
    model_config = _requires("of")
    name: str | None = _key("Its name in the results")
    of: Formula = _key("A formula of x, y, z, t, state, unknowns and sensors")
    on: On = _key("The cells or the boundary to integrate over; without it, the formula is free of space")
    when: Literal["total", "end", "peak"] = _key("Integrated over time, at the end, or at its greatest", "total")
    during: Names = _key("The phases to which when refers; by default all")
    unit: str | None = _key("A label for its value")
    weight: Number = _key('A factor, or "auto" for the one that leaves the misfit at the level of the noise', 1)
    over: Over = _key("Whether the weighted mean of the cases counts, or the worst", "mean")


class ConstraintTable(Table):
    model_config = _requires("of")
    name: str | None = _key("Its name in the results")
    of: Formula = _key("A formula of x, y, z, t, state, unknowns and sensors")
    on: On = _key("The groups at whose nodes it holds; without it, the formula is free of space")
    when: Literal["always", "end", "total"] = _key(
        "At each level after the first, at the end, or for the integral over time", "always"
    )
    during: Names = _key("The phases to which when refers; by default all")
    unit: str | None = _key("A label for its values")
    lower: Formula = _key("The lower bound", "-inf")
    upper: Formula = _key("The upper bound", "inf")
    tolerance: Number = _key("The largest violation accepted; by default 1e-4 of the formula's range")
    cases: Names = _key("The cases in which it holds; by default all")


class ActuatorTable(Table):
    model_config = _requires("name")
    name: str | None = _key("A name of its own")
    shape: Formula = _key("Its profile in space", 1)
    on: On = _key("The cells or the boundary that it acts on", "domain")
    lower: Formula = _key("Its lower bound, a formula of t", "-inf")
    upper: Formula = _key("Its upper bound, a formula of t", "inf")
    initial: Formula = _key("Its first guess, a formula of t", 0)


class ControlTable(Table):
    space: Space = _key("How the control is discretised in space", "P0")
    on: On = _key("The cells or the boundary that it acts on", "domain")
    gain: Formula = _key("The factor on the control in the equation", 1)
    lower: Formula = _key("The lower bound", "-inf")
    upper: Formula = _key("The upper bound", "inf")
    initial: Formula = _key("The first guess, and the control that simulate applies", 0)
    constant_in_time: bool = _key("One control for all steps", False)
    actuators: list[ActuatorTable] = _key("Fixed shapes with one amplitude each, instead of a field", [])


class ObjectiveTable(Table):
    target: Formula = _key("The state to follow")
    weight: Formula = _key("The weight on the distance from the target", 1)
    on: On = _key("The cells or the boundary where both targets count", "domain")
    final_target: Formula = _key("The state to reach at the end")
    final_weight: Formula = _key("The weight on the distance from the final target", 1)
    alpha: Number = _key("The weight on the control's squared L2 norm; zero or more")
    sparsity: Number = _key("The weight on the control's L1 norm", 0)


class StateBoundsTable(Table):
    lower: Formula = _key("The lower bound on the state", "-inf")
    upper: Formula = _key("The upper bound on the state", "inf")
    on: On = _key("The groups at whose nodes the bounds hold", "domain")
    tolerance: Number = _key("The largest violation accepted, in the state's units", 1e-4)
    penalty: Number = _key("A fixed penalty weight, instead of one raised to meet the tolerance")


class ExactTable(Table):
    state: Formula = _key("The optimal state")
    adjoint: Formula = _key("The optimal adjoint")
    control: FormulaOrList = _key("The optimal control; for actuators, a list")
    manufacture: bool = _key("Derive source, target, initial and control from state and adjoint", False)


class AccuracyTable(Table):
    state: Number = _key("The error allowed in the state, where it is constrained or sensed, or else everywhere")
    objective: Number = _key("The relative error allowed in the objective")
    max_nodes: Number = _key("The mesh is not refined beyond this", 500_000)
    max_steps: Number = _key("Nor are the steps", 10_000)


class SolverTable(Table):
    method: Method = _key("Chosen by the problem's structure, or SQP, semismooth Newton or one of TAO's own", "auto")
    tolerance: Number = _key("On the optimality residual; without it, a relative gap of 1e-6 is enough")
    max_iterations: Number = _key("100 for each start and each width of smoothing; 500 or 2000 for cheap steps")
    petsc: dict[str, Option] = _key("PETSc options", {})
    coarse: Coarse = _key("Whether a coarse mesh gives the preconditioner and the first guess", "auto")
    memory: Number = _key("Bytes per rank for trajectories before they go to disk, such as '2 GB'")
    calm: Number = _key("The share of the objective that may be given up for smaller and smoother schedules", 0)
    starts: Number = _key("How many first guesses to try: the stated one, then seeded ones", 1)


class UnitsTable(Table):
    length: str | None = _key("A label for coordinates, such as m")
    time: str | None = _key("A label for times; with s, long ones are shown in minutes or hours")
    state: str | None = _key("A label for the state, such as °C")


class ProblemFile(Table):
    """An optimal control problem for tao-ocp."""

    model_config = _requires("mesh")
    title: str | None = _key("The heading of the report; by default the file's name")
    units: UnitsTable | None = _key("Labels for messages, charts and tables; nothing is converted")
    parameters: dict[str, Formula] = _key("Named numbers and formulas; each may use those above it", {})
    data: dict[str, DataTable] = _key("Named measurements and earlier results, for use in formulas", {})
    curves: dict[str, Curve] = _key("Functions for formulas, from points or from a CSV file", {})
    mesh: MeshTable | None = _key("The domain: one of box, vertices, ball and file")
    time: TimeTable | None = _key("The time steps; without them the problem is steady")
    equation: EquationTable | None = _key("The equation's coefficients")
    boundary: list[BoundaryTable] = _key("Boundary conditions; the rest of the boundary is insulated", [])
    contact: list[ContactTable] = _key("Interfaces across which the state jumps", [])
    point_source: list[PointSourceTable] = _key("Heat that enters at points", [])
    heater: list[HeaterTable] = _key("Heat of a given total power, in cells or on a boundary", [])
    enclosure: list[EnclosureTable] = _key("Grey surfaces that exchange radiation across a space without mesh", [])
    sensors: dict[str, SensorTable] = _key("Named functions of time that are read off the state", {})
    states: dict[str, StateTable] = _key("Further variables with a rate law, such as a cure or a lag", {})
    controllers: dict[str, ControllerTable] = _key("PID controllers, whose names stand for their outputs", {})
    unknowns: dict[str, UnknownTable] = _key("What may be chosen, by names that can stand in any formula", {})
    cost: list[CostTable] = _key("What is minimised: the sum of these", [])
    constraint: list[ConstraintTable] = _key("What must hold", [])
    cases: dict[str, Keys] = _key("Variants that are solved together: each has keys that replace the file's own", {})
    tolerances: dict[str, Interval] = _key("Intervals of parameters, throughout which the constraints must hold", {})
    control: ControlTable | None = _key("A source or a flux that may be chosen")
    objective: ObjectiveTable | None = _key("Targets for the state, and the price of the control")
    state_bounds: StateBoundsTable | None = _key("Pointwise bounds on the state")
    exact: ExactTable | None = _key("A known solution, to measure errors against")
    accuracy: AccuracyTable | None = _key("The errors to which mesh and steps are to be refined")
    solver: SolverTable | None = _key("The optimisation method")


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a problem file, for editors."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **ProblemFile.model_json_schema()}
