"""Gram matrices of a small basis on a set of sites that moves from step to step."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tao_ocp.control.coordinates import Gram
from tao_ocp.parallel import Array, Comm, summed

_SITES_AT_ONCE = 16_384


def grams_by_row(comm: Comm, masks: Iterable[Any], weights: Array, gram: Gram, whole: Array | None = None) -> Array:
    """Few sites enter or leave between steps, so each matrix is an update of the one that is nearest.

    `whole` is this rank's matrix for all sites, if that is known.
    """
    nothing = np.zeros(len(weights), dtype=bool)
    known = [(nothing, gram(np.zeros(0, np.intp), np.zeros(0)))]
    if whole is not None:
        known.append((~nothing, whole))
    grams: list[Array] = []
    latest: list[tuple[Any, Array]] = []
    for mask in masks:
        base, matrix = min([*known, *latest], key=lambda pair: np.count_nonzero(pair[0] != mask))
        changed = np.flatnonzero(base != mask)
        change = np.subtract(mask[changed], base[changed], dtype=float)
        grams.append(matrix + partial_gram(changed, change * weights[changed], gram))
        latest = [(mask, grams[-1])]
    return summed(comm, np.array(grams))


def partial_gram(sites: Any, weights: Array, gram: Gram) -> Any:
    starts = range(0, max(len(sites), 1), _SITES_AT_ONCE)
    return sum(gram(sites[i : i + _SITES_AT_ONCE], weights[i : i + _SITES_AT_ONCE]) for i in starts)
