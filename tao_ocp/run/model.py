"""A problem made discrete: mesh, equation, control space and costs, with all input faults reported at once."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tao_ocp.checks import memory
from tao_ocp.checks.exact_solution import check_exact
from tao_ocp.control import ControlSpace, control_space
from tao_ocp.control.coordinates import SiteCoordinates, compact_coordinates
from tao_ocp.control.field import FieldSpace
from tao_ocp.errors import Findings, input_error
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.storage import Storage
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.mesh import build_mesh
from tao_ocp.objective.state_bounds import StateBoundPenalty
from tao_ocp.objective.state_cost import StateCost
from tao_ocp.objective.tracking import tracking_terms
from tao_ocp.parallel import Comm, anywhere, settle
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.initial_state import InitialState
from tao_ocp.pde.linear_solver import default_options
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.problem import Problem

_SWEEPS_OF_A_SOLVE = 30


class Model:
    def __init__(self, problem: Problem, comm: Comm, *, optimise: bool, allow_commands: bool = False) -> None:
        objective = problem.objective
        if optimise and objective is None:
            hint = "add [objective] with a target and alpha, or use simulate to run the equation alone"
            raise input_error("objective", "is missing, so there is nothing to optimise", hint)
        self.problem, self.comm = problem, comm
        self.findings = findings = Findings(warnings=list(problem.warnings))
        mesh = build_mesh(problem.mesh, comm, findings, allow_commands=allow_commands)
        self.where = where = SpaceTime(mesh, TimeGrid.of(problem.time), findings, Storage(problem.solver.memory))
        self.memory = memory.require_room(problem, where, optimise=optimise)

        self.equation = DiscreteEquation(where, problem)
        initial = InitialState(self.equation)
        self.space: ControlSpace | None = None
        if problem.control is not None:
            threshold = objective.sparsity / objective.alpha if objective else 0.0
            self.space = control_space(where, problem.control, threshold)
        self.terms = tracking_terms(where, objective) if objective else []
        self.penalty = None
        if problem.state_bounds is not None:
            self.penalty = StateBoundPenalty(self.equation, problem.state_bounds, initial.interpolant)
        settle(comm, findings)
        self._warn_of_idle_control()
        if problem.exact is not None and optimise:
            check_exact(self.equation, problem, problem.exact)
            settle(comm, findings)
        self.sweeps = Sweeps(self.equation, initial.solve(), expected=_SWEEPS_OF_A_SOLVE if optimise else 1)

    def _warn_of_idle_control(self) -> None:
        control = self.problem.control
        if control is None or not self.equation.dirichlet.present:
            return
        places = {actuator.on: actuator.key for actuator in control.actuators} or {control.on: "control"}
        for on, key in places.items():
            region = self.space.region if isinstance(self.space, FieldSpace) else Region(self.where, on)
            if not anywhere(self.comm, not np.isin(region.nodes, self.equation.dirichlet.nodes).all()):
                cause = "the state is fixed at every node there, so this control has no effect"
                self.findings.warn(f"{key}.on", cause, "a control on the boundary adds to a flux, not to a value")

    def cost(self, *, compact: bool) -> StateCost:
        """`compact` asks for the smallest coordinates, which only Newton's method can use."""
        assert self.space is not None
        coordinates = compact_coordinates(self.space) if compact else SiteCoordinates(self.space)
        alpha = self.problem.objective.alpha if self.problem.objective else 1.0
        return StateCost(self.sweeps, coordinates, self.terms, self.penalty, alpha)


@contextmanager
def petsc_scope(problem: Problem, comm: Comm) -> Iterator[None]:
    """The problem's own PETSc options hold inside, below the command line's; its objects are freed after."""
    with default_options("", problem.solver.petsc):
        yield
    gc.collect()
    free_dropped_objects(comm)
