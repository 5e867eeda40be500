"""What the user states: the problem file, its formulas and its data. Needs neither PETSc nor MPI."""

from tao_ocp.problem.builder import build_problem
from tao_ocp.problem.bundled import examples
from tao_ocp.problem.data.source import OpenResult, Source
from tao_ocp.problem.formulas.derivative import NotDifferentiable, derivative
from tao_ocp.problem.formulas.evaluator import Evaluator
from tao_ocp.problem.formulas.expr import Expr, call, constant, variable
from tao_ocp.problem.formulas.properties import has_gradient, step_values, tables
from tao_ocp.problem.formulas.separation import separate
from tao_ocp.problem.formulas.traversal import substitute
from tao_ocp.problem.mesh_spec import MeshSpec
from tao_ocp.problem.model import (
    Boundary,
    Constraint,
    Contact,
    Cost,
    Equation,
    Exact,
    Formula,
    Heater,
    Measurement,
    PointSource,
    Problem,
    Sensor,
    State,
    TimeSpec,
    Unknown,
)
from tao_ocp.problem.reader import read_problem
from tao_ocp.problem.schema import json_schema
from tao_ocp.problem.settings import parse_value
from tao_ocp.problem.shorthand_model import Actuator, Control, Corridor, Target
from tao_ocp.problem.solver_spec import Solver

__all__ = [
    "Actuator",
    "Boundary",
    "Constraint",
    "Contact",
    "Control",
    "Corridor",
    "Cost",
    "Equation",
    "Evaluator",
    "Exact",
    "Expr",
    "Formula",
    "Heater",
    "Measurement",
    "MeshSpec",
    "NotDifferentiable",
    "OpenResult",
    "PointSource",
    "Problem",
    "Sensor",
    "Solver",
    "Source",
    "State",
    "Target",
    "TimeSpec",
    "Unknown",
    "build_problem",
    "call",
    "constant",
    "derivative",
    "examples",
    "has_gradient",
    "json_schema",
    "parse_value",
    "read_problem",
    "separate",
    "step_values",
    "substitute",
    "tables",
    "variable",
]
