"""From a document to a problem, or to the list of all that is wrong with it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem.cases import has_cases, with_cases
from tao_ocp.problem.data.source import OpenResult
from tao_ocp.problem.document import copied
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.expr import ONE
from tao_ocp.problem.hints import shown
from tao_ocp.problem.idle import warn_of_idle_keys
from tao_ocp.problem.lowering import lowered
from tao_ocp.problem.manufacture import manufactured
from tao_ocp.problem.model import Level, Problem
from tao_ocp.problem.schema import ControlTable, EquationTable, SolverTable
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.sections.accuracy import read_accuracy
from tao_ocp.problem.sections.control import read_control
from tao_ocp.problem.sections.curves import declare_curves
from tao_ocp.problem.sections.enclosures import read_enclosures
from tao_ocp.problem.sections.equation import (
    read_boundary,
    read_contact,
    read_equation,
    read_heater,
    read_point_source,
)
from tao_ocp.problem.sections.exact import read_exact
from tao_ocp.problem.sections.goals import read_constraints, read_costs
from tao_ocp.problem.sections.measured import is_measured, read_measurements
from tao_ocp.problem.sections.mesh import read_mesh, read_symmetry
from tao_ocp.problem.sections.names import define_data, define_parameters
from tao_ocp.problem.sections.objective import read_objective, read_state_bounds
from tao_ocp.problem.sections.sensors import declare_sensors, read_sensors
from tao_ocp.problem.sections.solver import read_solver
from tao_ocp.problem.sections.states import FurtherStates
from tao_ocp.problem.sections.time import read_time, split
from tao_ocp.problem.sections.tolerances import read_tolerances, take_from_fits
from tao_ocp.problem.sections.units import read_units
from tao_ocp.problem.sections.unknowns import declare_unknowns, read_unknown
from tao_ocp.problem.settings import Settings, apply_settings
from tao_ocp.problem.shorthand import control_slots, name_control, translated
from tao_ocp.problem.shorthand_model import Shorthand
from tao_ocp.problem.signals import has_feedback, with_feedback_named
from tao_ocp.problem.validation import validate


def build_problem(
    document: Mapping[str, Any],
    settings: Settings = (),
    *,
    directory: str | Path = ".",
    name: str = "problem",
    open_result: OpenResult | None = None,
    level: Level | None = None,
) -> Problem:
    """The problem that a dict with a problem file's tables states. Raises InputError with every fault.

    A NumPy function of some of x, y, z and t may stand for a formula. Paths start at `directory`.
    """
    if not isinstance(document, Mapping):
        raise input_error(name, f"must be a dict of tables, not {shown(document)}", 'begin {"mesh": {...}}')
    log = FaultLog()
    own = copied(document)
    apply_settings(own, settings, log)
    place = Path(os.path.realpath(directory))

    def interpret(one: dict[str, Any], own_log: FaultLog) -> Problem:
        take_from_fits(one, place, own_log)
        return _interpret(one, place, copied(name), open_result, level, own_log)

    problem = with_cases(own, interpret, log) if has_cases(own) else interpret(own, log)
    if log.faults or problem is None:
        raise InputError(log.faults)
    return replace(problem, warnings=tuple(log.warnings))


def _interpret(
    document: dict[str, Any],
    directory: Path,
    name: str,
    open_result: OpenResult | None,
    level: Level | None,
    log: FaultLog,
) -> Problem:
    file = validate(document, log)
    scope, measured = Scope(log, steady=file.time is None), any(map(is_measured, file.sensors.values()))
    general = bool(file.unknowns or file.cost or file.constraint or measured or file.states or file.controllers)
    control_table = file.control or (ControlTable.model_construct() if file.objective and not file.unknowns else None)
    symmetry = level.mesh.symmetry if level else read_symmetry(scope, file.mesh, directory)
    define_data(scope, file.data, directory, open_result or _no_results, symmetry)
    curves = declare_curves(scope, file.curves, directory, open_result or _no_results)
    declared = declare_unknowns(scope, file.unknowns)
    taken = set(map(canonical, (*file.parameters, *file.curves)))
    further = FurtherStates(scope, file, declare_sensors(scope, file.sensors))
    slots = control_slots(scope, control_table, len(declared)) if control_table else []
    if control_table and general:
        name_control(scope, control_table, slots, taken)
    define_parameters(scope, file.parameters)
    further.define_controllers()
    for curve in curves:
        _ = curve.parts
    mesh = level.mesh if level else read_mesh(scope, file.mesh, directory, symmetry)
    numbers = [read_unknown(scope, *entry, None) for entry in declared if entry[2].varies is None]
    time, end = read_time(scope, file.time, numbers) if file.time else (None, ONE)
    if time:
        scope.set_end(float(time.points[-1]))
        time = split(time, level.positions) if level and level.positions is not None else time
    equation = read_equation(scope, file.equation or EquationTable.model_construct(), mesh.dimension)
    boundaries = tuple(read_boundary(scope, f"boundary[{i}]", table) for i, table in enumerate(file.boundary))
    contacts = enumerate(scope.limited("contact", file.contact))
    sources = enumerate(scope.limited("point_source", file.point_source))
    heaters = enumerate(scope.limited("heater", file.heater))
    control = read_control(scope, control_table) if control_table else None
    objective = read_objective(scope, file.objective, end, has_control=bool(control)) if file.objective else None
    has_cost = bool(objective or file.cost or measured)
    problem = Problem(
        title=file.title or name,
        name=name,
        directory=directory,
        document=document,
        mesh=mesh,
        time=time,
        equation=equation,
        boundaries=boundaries,
        contacts=tuple(read_contact(scope, f"contact[{i}]", table) for i, table in contacts),
        point_sources=tuple(read_point_source(scope, f"point_source[{i}]", t, mesh.dimension) for i, t in sources),
        control=control,
        sensors=(*read_sensors(scope, file.sensors, mesh.dimension), *further.columns()),
        targets=(),
        corridor=read_state_bounds(scope, file.state_bounds) if file.state_bounds else None,
        exact=read_exact(scope, file.exact, control) if file.exact else None,
        solver=read_solver(scope, file.solver or SolverTable.model_construct()),
        warnings=(),
        numbers=scope.numbers,
        open_result=open_result,
        unknowns=tuple(read_unknown(scope, *entry, time) for entry in declared),
        measurements=read_measurements(scope, file.sensors, directory, end),
        curves=tuple(filter(None, (curve.chosen() for curve in curves))),
        heaters=tuple(read_heater(scope, f"heater[{i}]", table, end) for i, table in heaters),
        states=further.read(),
        enclosures=read_enclosures(scope, file),
        tolerances=read_tolerances(scope, file.tolerances, document),
        accuracy=read_accuracy(scope, file.accuracy, has_cost=has_cost) if file.accuracy else None,
    )
    problem = replace(
        problem,
        costs=read_costs(scope, file.cost, problem, measured=measured),
        constraints=read_constraints(scope, file.constraint, problem, end),
    )
    if problem.exact and general and (problem.exact.manufacture or problem.exact.control):
        key = "exact.manufacture" if problem.exact.manufacture else "exact.control"
        log.fault(
            key,
            "cannot stand beside unknowns, costs or constraints" + ", or states" * bool(problem.states),
            "give exact.state or exact.adjoint alone",
        )
    elif problem.exact and problem.exact.manufacture and (problem.enclosures or has_feedback(problem)):
        cause = "cannot stand beside an enclosure, feedback, or a source that uses state"
        log.fault("exact.manufacture", cause, "give exact.state alone")
    elif problem.exact and problem.exact.manufacture:
        problem, objective = manufactured(problem, objective, log)
    if log.faults:
        return problem
    problem = replace(problem, mesh=replace(mesh, contacts=tuple(contact.between for contact in problem.contacts)))
    problem = replace(problem, units=read_units(scope, file, problem))
    warn_of_idle_keys(problem, objective, log)
    if objective is not None:
        problem = objective.added_to(problem)
    if not general:
        problem = replace(problem, shorthand=Shorthand(problem.control, problem.corridor))
    keeps_actuators = level is not None and level.keeps_actuators
    problem = translated(problem, slots, end, log, keeps_actuators=keeps_actuators)
    return lowered(with_feedback_named(problem), log)


def _no_results(folder: Path, field: str) -> NoReturn:
    raise input_error("result", "results cannot be opened here", "load the problem with tao_ocp.load")
