"""Entries of per-group tables, and fluxes, that end up without effect."""

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.parallel import anywhere
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.problem import Problem, tables
from tao_ocp.problem.traversal import formulas_in


def warn_of_idle_entries(problem: Problem, dirichlet: Dirichlet) -> None:
    """Collective."""
    where, mesh = dirichlet.where, dirichlet.where.mesh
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
    for boundary in problem.boundaries if dirichlet.present else ():
        if boundary.flux is not None and boundary.flux.expr.constant != 0:
            nodes = Region(where, boundary.on, facets=True, may_vanish=True).nodes
            if anywhere(where.comm, len(nodes)) and not anywhere(where.comm, not np.isin(nodes, dirichlet.nodes).all()):
                cause = "has no effect, as a value fixes the state at every node there"
                where.findings.warn(boundary.key, cause, "a value holds against a flux in any order; narrow its on")
