"""Nested iteration: the optimum on a mesh of twice the cell size is the first guess on the stated one."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.storage import return_freed_memory
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import together
from tao_ocp.problem import MeshSpec, Problem, Unknown
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.model import Level
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy.origin import started_from
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.model import Model

# On fewer nodes, a second set-up and a second small model cost what the saved sweeps would.
_FEWEST_NODES = 15_000
_FEWEST_CELLS_ACROSS = 4


def coarser_problem(model: Model, functional: Functional) -> Problem | None:
    """None if there is no coarser mesh, or if solving on it would not pay.

    It pays in 3D, where unknowns act on the equation in no linear way. If they are mere loads, the small model's
    optimum is as good a start, and takes no sweep.
    """
    mesh = model.where.mesh
    spec = _coarser(model.problem.mesh)
    if spec is None or mesh.dim < 3 or mesh.nodes.total < _FEWEST_NODES or not functional.acting_pointwise:
        return None
    if any(map(_starts_from_data, model.problem.unknowns)):
        return None
    # The first guess is to be the optimum itself, and not a calmer choice beside it.
    return replace(model.problem.on(Level(spec)), solver=replace(model.problem.solver, calm=0.0))


def _starts_from_data(unknown: Unknown) -> bool:
    """Such a guess, as from an earlier result, may be better than a coarser mesh can hold."""
    formulas = unknown.initial if isinstance(unknown.initial, tuple) else (unknown.initial,)
    return any(node.op == "data" for formula in formulas for node in walk(formula.expr))


def _coarser(spec: MeshSpec) -> MeshSpec | None:
    if spec.refine:
        return replace(spec, refine=spec.refine - 1)
    if spec.cells and min(spec.cells) >= 2 * _FEWEST_CELLS_ACROSS:
        return replace(spec, cells=tuple((count + 1) // 2 for count in spec.cells))
    return None


def search_from(path: Path, model: Model, driver: Driver) -> Search:
    """A search that starts at the unknowns of the result in this folder. Collective."""
    free_dropped_objects(model.comm)
    return_freed_memory()
    with closing(together(model.comm, lambda: StoredResult(path))) as stored:
        guessed = Unknowns(model.where.quietly(), started_from(model.problem, stored).unknowns)
        # The helpers come last, and have no twins.
        twins = dict(zip(model.unknowns.each, guessed.each, strict=False))
        values = with_tight_helpers(model, lambda part: twins.get(part.unknown, part.unknown).guess(part.index))
        search = Search(driver.point_of(values))
        search.first_terms = stored.summary["first_guess_terms"]
    return search
