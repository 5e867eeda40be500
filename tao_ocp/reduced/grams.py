"""Gram matrices of a small basis on a set of sites that moves from step to step."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tao_ocp.parallel import Array, Comm, summed

Gram = Callable[[Any, Array], Array]
"""This rank's part of Σ weight φ(site) φ(site)ᵀ over the given sites, for the functions φ of a basis."""

_SITES_AT_ONCE = 16_384


def grams_by_row(comm: Comm, rows: Iterable[Any], gram: Gram, whole: Array | None = None) -> Array:
    """For each row of weights. Few of these change between rows, so each matrix is an update of the nearest one.

    `whole` is this rank's matrix for weights of one, if that is known.
    """
    known: list[tuple[Any, Array]] = [(False, gram(np.zeros(0, np.intp), np.zeros(0)))]
    if whole is not None:
        known.append((True, whole))
    grams: list[Array] = []
    latest: list[tuple[Any, Array]] = []
    for weights in rows:
        base, matrix = min([*known, *latest], key=lambda pair: np.count_nonzero(pair[0] != weights))
        changed = np.flatnonzero(base != weights)
        change = np.subtract(weights[changed], base[changed] if np.ndim(base) else base, dtype=float)
        grams.append(matrix + partial_gram(changed, change, gram))
        latest = [(weights, grams[-1])]
    return summed(comm, np.array(grams))


def partial_gram(sites: Any, weights: Array, gram: Gram) -> Any:
    """The same as `gram`, with temporaries of a limited size."""
    starts = range(0, max(len(sites), 1), _SITES_AT_ONCE)
    return sum(gram(sites[i : i + _SITES_AT_ONCE], weights[i : i + _SITES_AT_ONCE]) for i in starts)
