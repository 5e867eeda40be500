"""Entries of per-group tables, conditions and sources that end up without effect."""

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import anywhere
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.weak_form import SOURCE
from tao_ocp.problem import Problem, tables
from tao_ocp.problem.traversal import formulas_in


def warn_of_idle_entries(problem: Problem, equation: DiscreteEquation) -> None:
    """Collective."""
    _warn_of_tables(problem, equation.where)
    _warn_of_conditions(problem, equation.dirichlet)
    _warn_of_vanishing_loads(equation)


def _warn_of_vanishing_loads(equation: DiscreteEquation) -> None:
    where, exchanging = equation.where, {term.name for term in equation.exchanges}
    for name in dict.fromkeys(name for name, _ in equation.loads if name == SOURCE or name.startswith("boundary")):
        loads = [load for own, load in equation.loads if own == name]
        if name not in exchanging and not anywhere(where.comm, not all(load.vanishes for load in loads)):  # type: ignore[union-attr]
            key, hint = (
                "equation.source" if name == SOURCE else f"{name}.flux",
                "check the units of its places and times",
            )
            where.findings.warn(key, "is zero on the whole mesh and at all times", hint)


def _warn_of_tables(problem: Problem, where: SpaceTime) -> None:
    mesh = where.mesh
    for formula, _ in formulas_in(problem):
        for names in tables(formula.expr):
            kind = "cells" if all(mesh.has_group(name, "cells") for name in names) else "facets"
            left = mesh.class_sizes[kind] > 0
            for name in names:
                if (classes := mesh.table.classes(name, kind)) is None:
                    continue
                # A last entry for the rest is a habit, and does no harm.
                if classes.any() and not (classes & left).any() and name not in ("domain", "boundary"):
                    cause = f"its entry {name} applies nowhere, as the groups before it cover that one"
                    where.findings.warn(f"{formula.key}.{name}", cause, "the first that fits holds, so move it forward")
                left &= ~classes


def _warn_of_conditions(problem: Problem, dirichlet: Dirichlet) -> None:
    where, table = dirichlet.where, dirichlet.where.mesh.table
    groups = {b.key: list(filter(None, (table.find(name, "facets") for name in b.on))) for b in problem.boundaries}
    for boundary in problem.boundaries:
        if buried := [group.name for group in groups[boundary.key] if group.name in table.buried]:
            cause = f"a part of '{buried[0]}' lies between bodies that were joined, so this acts inside them too"
            hint = "if that is not meant, join them with BooleanFragments in the script, and name the group after that"
            where.findings.warn(f"{boundary.key}.on", cause, hint)
        if boundary.flux is not None and boundary.flux.expr.constant == 0:
            own = np.any([group.classes for group in groups[boundary.key]], axis=0)
            for other in (other for other in problem.boundaries if other.flux is None or other.flux.expr.constant != 0):
                if any((group.classes & own).any() for group in groups[other.key]):
                    cause = f"insulates nothing, as {other.key} acts there all the same"
                    where.findings.warn(boundary.key, cause, f"leave these groups out of {other.key}.on")
        elif boundary.flux is not None and dirichlet.present:
            nodes = Region(where, boundary.on, facets=True, may_vanish=True).nodes
            if anywhere(where.comm, len(nodes)) and not anywhere(where.comm, not np.isin(nodes, dirichlet.nodes).all()):
                cause = "has no effect, as a value fixes the state at every node there"
                where.findings.warn(boundary.key, cause, "a value holds against a flux in any order; narrow its on")
