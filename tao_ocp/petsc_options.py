"""Defaults for PETSc's options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, str]) -> Iterator[None]:
    """Put defaults into PETSc's options for a while, below whatever the user has set."""
    options = PETSc.Options(prefix)
    if options.hasName("pc_type") and "pc_type" in defaults:
        # A preconditioner of the user's may be inexact, so it gets a Krylov method and none of our tuning.
        exact = options.getString("pc_type") in ("lu", "cholesky", "redundant", "svd")
        defaults = {"ksp_type": "preonly" if exact else "fgmres"}
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
