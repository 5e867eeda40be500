"""A problem made discrete: mesh, unknowns, equation, costs and constraints, with all input faults reported at once."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from tao_ocp.checks import memory
from tao_ocp.checks.calm import check_calm
from tao_ocp.checks.curves import warn_of_far_readings
from tao_ocp.checks.exact_solution import check_exact
from tao_ocp.checks.idle_control import warn_of_idle_control
from tao_ocp.checks.idle_entries import warn_of_idle_entries
from tao_ocp.checks.meaning import warn_of_bare_velocity, warn_of_facets, warn_of_misplaced_data
from tao_ocp.checks.readings import require_readings
from tao_ocp.checks.resolution import check_resolution, refuse_fast_switching
from tao_ocp.checks.state_bounds import check_given_values
from tao_ocp.checks.switches import warn_of_jumps, warn_of_kinks
from tao_ocp.errors import Findings, InputError, input_error
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.space import Space
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.objective.goals import Goals
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import chosen_method
from tao_ocp.parallel import Array, Comm, ranges_of, settle
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.initial_state import InitialState
from tao_ocp.pde.sensors import Sensors
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.petsc_options import default_options
from tao_ocp.problem import Problem, variable
from tao_ocp.problem.formulas.slots import kind_of, number_of
from tao_ocp.problem.helpers import Exactly, held_exactly

_SWEEPS_OF_A_SOLVE = 30


class Model:
    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        *,
        optimise: bool,
        allow_commands: bool = False,
        space: Space | None = None,
        checked: bool = True,
        helpers: bool = True,
    ) -> None:
        """It may share the `space` of another. One that is not `checked` gets faults, but few warnings.

        To `optimise`, its goals hold maxima exactly, unless it is to do without `helpers`.
        """
        started = time.perf_counter()
        if optimise and not problem.has_objective:
            raise _nothing_to_optimise(problem)
        self.problem, self.comm = problem, comm
        self.findings = findings = Findings(warnings=list(problem.warnings))
        where = SpaceTime.of(problem, comm, findings, allow_commands=allow_commands, space=space)
        self.where = where = replace(where, sweeps=_SWEEPS_OF_A_SOLVE if optimise else 1)
        meshed = time.perf_counter()
        self.exactly = held_exactly(problem) if optimise and helpers else Exactly(problem)
        solved = self.exactly.problem
        self.memory = memory.require_room(solved, where, optimise=optimise)

        refuse_fast_switching(problem, where)
        self.unknowns = Unknowns(where, solved.unknowns, problem)
        self.equation = DiscreteEquation(self.unknowns, problem)
        initial = InitialState(self.equation)
        self.sensors = Sensors(self.equation, problem.mesh, problem.sensors)
        self.stated_goals = Goals(self.unknowns, problem, self.sensors)
        """Those that results speak of."""
        self.goals = self.stated_goals if solved is problem else self.goals_of(solved)
        """Those that the solver works with."""
        for limit in self.goals.linear_limits:
            if limit.stated.of.expr is variable("state") and limit.stated.when == "always":
                check_given_values(self.equation, limit, initial, refuse=problem.shorthand is not None)
        if optimise:
            require_readings(problem, self.unknowns)
            warn_of_jumps(problem, findings)
            warn_of_kinks(self.exactly, findings)
            check_calm(solved, findings)
        settle(comm, findings)
        assembled = time.perf_counter()
        if checked:
            self._check(optimise)
        self.sweeps = Sweeps(self.equation, initial, expected=where.sweeps)
        self.seconds = {"mesh": meshed - started, "assembly": assembled - meshed}

    def _check(self, optimise: bool) -> None:
        problem, equation = self.problem, self.equation
        check_resolution(equation, problem)
        settle(self.comm, self.findings)
        warn_of_far_readings(self.where, problem, None)
        warn_of_idle_entries(problem, equation)
        warn_of_misplaced_data(equation, problem)
        warn_of_facets(equation, problem)
        warn_of_bare_velocity(equation)
        warn_of_idle_control(problem, equation.dirichlet)
        if problem.exact is not None and problem.shorthand:
            check_exact(equation, problem, problem.exact, optimise=optimise)
            settle(self.comm, self.findings)

    @cached_property
    def method(self) -> str:
        return chosen_method(self.exactly.problem, self.functional(compact=True))

    def state_limits(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        """Collective. The name and key of each constraint on the state itself, with its tightest two bounds."""
        for limit in self.stated_goals.limits:
            of = limit.stated.of.expr
            if of.op == "variable" and kind_of(of.payload) == "s" and self.problem.sensors[number_of(of.payload)].at:
                of = self.problem.sensors[number_of(of.payload)].of.expr
            if of is variable("state"):
                (_, highest), (lowest, _) = ranges_of(self.comm, (limit.lower, limit.upper))
                yield limit.stated.name, limit.stated.key, {"lower": highest, "upper": lowest}

    def read_sensors(self, levels: Array, choice: Choice) -> Array:
        """Collective. It notes its time, from which that of a replay is foreseen."""
        started = time.perf_counter()
        readings = self.sensors.read(levels, choice)
        self.seconds["sensors"] = time.perf_counter() - started
        return readings

    def goals_of(self, problem: Problem) -> Goals:
        """Collective. Of another problem with the same unknowns and equation."""
        return Goals(self.unknowns, problem, Sensors(self.equation, problem.mesh, problem.sensors))

    def functional(self, *, compact: bool = False) -> Functional:
        """`compact` asks for the smallest coordinates, which of the methods only Newton's can use."""
        return Functional(self.sweeps, self.goals, compact=compact)


def _nothing_to_optimise(problem: Problem) -> InputError:
    key, hint = "objective", "add [objective] with a target and alpha"
    if problem.shorthand is None:
        key, hint = ("cost", "add a [[cost]]") if problem.unknowns else ("unknowns", "add [unknowns] or [control]")
    return input_error(
        key, "is missing, so there is nothing to optimise", f"{hint}, or use simulate to run the equation alone"
    )


@contextmanager
def petsc_scope(problem: Problem, comm: Comm) -> Iterator[None]:
    """The problem's own PETSc options hold inside, below the command line's; its objects are freed after."""
    with default_options("", problem.solver.petsc):
        yield
    gc.collect()
    free_dropped_objects(comm)
