"""The view factors F between patches, as exchange areas A F, with shadows, mirrors and openings.

Rays from each patch estimate its row. The two estimates of each exchange area are merged, which makes A F symmetric,
and it is then scaled until the rows of F sum to 1. So heat is kept, and walls at one temperature exchange none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.fem.view_factors.rays import ESCAPED, GRAZING, Tracer
from tao_ocp.fem.view_factors.surfaces import Facets
from tao_ocp.parallel import Array, Comm, summed, together

Progress = Callable[[int, int], None]
"""It is told how many rounds are done, and of how many. All ranks call it alike."""

_RAYS_A_PATCH = 4096
_LEAST_RAYS = 2**20
_MOST_RAYS_A_PATCH = 2**17
_ROUGHER = 16
_ROUNDS = 50
_SCALINGS = 100


class Loss(NamedTuple):
    """Radiation that reaches no patch."""

    share: float
    """Of all that the patches send out."""
    start: Array
    end: Array
    """Of a typical ray that is lost, from the patch that loses most."""


@dataclass(frozen=True, eq=False)
class ViewFactors:
    """It is the same on every rank."""

    areas: Array
    exchange: Array
    """A F, which is symmetric."""
    openings: Array
    """A F from each patch to the surroundings. With these, the rows of `exchange` sum to the areas."""
    defects: Array
    """By how much each row's sum of F differed from 1 before the scaling."""
    escaped: Loss
    stopped: Loss
    """By facets that only shade. It counts among the `openings`."""


class _Tally(NamedTuple):
    rows: Array
    """F as each patch finds it, with two more columns: for what escapes, and for what is stopped."""
    examples: Array
    """The start and end of a lost ray, as (patches, these two columns, 2, axes)."""


def view_factors(
    facets: Facets,
    patches: Any,
    comm: Comm,
    *,
    radial_power: int = 0,
    mirrors: Array | None = None,
    closed: bool = False,
    scaled: bool = True,
    rough: bool = False,
    progress: Progress = lambda done, rounds: None,
) -> ViewFactors:
    """Collective. All ranks give all facets, and the patch of each, which is negative for one that only shades.

    `mirrors` are planes round the body, as (low and high, axes), and infinite where there is none. If the enclosure
    is `closed`, what is lost is told, but given back to the patches. A `rough` estimate takes few rays, and
    serves only to tell what is lost.
    """
    mirrors = np.full((2, facets.dim), np.inf) * [[-1], [1]] if mirrors is None else mirrors
    areas = np.bincount(patches[patches >= 0], facets.areas[patches >= 0]).astype(float)
    count = len(areas)
    if facets.dim == 1:
        tally = _of_layers(facets, patches, mirrors, is_round=bool(radial_power))
    else:
        tracer = together(comm, lambda: Tracer(facets, patches, mirrors, is_round=bool(radial_power)))
        rays = min(max(_RAYS_A_PATCH, _LEAST_RAYS // count), _MOST_RAYS_A_PATCH) // (_ROUGHER if rough else 1)
        tally = _traced(tracer, patches, facets.dim, rays, comm, progress)
    losses = [_loss(areas, tally.rows[:, count + way], tally.examples[:, way]) for way in (0, 1)]
    openings = areas * tally.rows[:, count:].sum(axis=1) * (not closed)
    # Each patch sends as many rays, so the smaller of two knows their exchange area better, and counts for more.
    exchange = tally.rows[:, :count] + tally.rows[:, :count].T
    del tally
    for row, area in zip(exchange, areas, strict=True):
        row /= 1 / area + 1 / areas
    defects = (exchange.sum(axis=1) + openings) / areas - 1
    if scaled and not rough:
        _scale(exchange, openings, areas)
    return ViewFactors(areas, exchange, openings, defects, *losses)


def _traced(tracer: Tracer, patches: Any, dim: int, rays: int, comm: Comm, progress: Progress) -> _Tally:
    count = int(patches.max()) + 1
    tally = _Tally(np.zeros((count, count + 2)), np.zeros((count, 2, 2, dim)))
    columns = np.append(np.where(patches < 0, count + 1, patches), [0, 0])
    columns[ESCAPED] = count
    columns[GRAZING] = count + 2

    def trace(some: Any) -> None:
        for patch in some[comm.rank :: comm.size].tolist():
            ends = tracer.ends(patch, rays)
            found = columns[ends.facets]
            hits = np.bincount(found, minlength=count + 3)[:-1]
            tally.rows[patch] = hits / max(hits.sum(), 1)
            for way in np.flatnonzero(hits[count:]):
                lost = np.flatnonzero(found == count + way)
                offsets = ends.places[lost] - np.median(ends.places[lost], axis=0)
                typical = lost[np.linalg.norm(offsets, axis=1).argmin()]
                tally.examples[patch, way] = tracer.in_mesh(ends.starts[typical]), tracer.in_mesh(ends.places[typical])

    rounds = np.array_split(np.arange(count), max(1, min(_ROUNDS, count // (4 * comm.size))))
    for done, some in enumerate(rounds, start=1):
        together(comm, lambda: trace(some))  # noqa: B023
        # A round's rows at a time, as MPI counts in 32 bits and needs a buffer.
        summed(comm, tally.rows[some[0] : some[-1] + 1])
        progress(done, len(rounds))
    summed(comm, tally.examples)
    return tally


def _of_layers(facets: Facets, patches: Any, mirrors: Array, *, is_round: bool) -> _Tally:
    """In 1D a surface faces one other: plates, or tubes or spheres of which the outer also sees itself."""
    count = int(patches.max()) + 1
    tally = _Tally(np.zeros((count, count + 2)), np.zeros((count, 2, 2, 1)))
    places = facets.centres[:, 0]
    normals = facets.normals[:, 0]
    for facet in np.flatnonzero(patches >= 0):
        patch = patches[facet]
        ahead = (places - places[facet]) * normals[facet]
        facing = np.flatnonzero((ahead >= 0) & (normals != normals[facet]))
        tally.examples[patch] = places[facet]
        if len(facing):
            other = facing[ahead[facing].argmin()]
            share = min(1.0, facets.areas[other] / facets.areas[facet])
            tally.rows[patch, patches[other] if patches[other] >= 0 else count + 1] += share
            tally.rows[patch, patch] += 1 - share
            tally.examples[patch, :, 1] = places[other]
        elif np.isfinite(mirrors[int(normals[facet] > 0), 0]) or (is_round and normals[facet] < 0):
            tally.rows[patch, patch] = 1
        else:
            tally.rows[patch, count] = 1
    return tally


def _loss(areas: Array, shares: Array, examples: Array) -> Loss:
    start, end = examples[shares.argmax()]
    return Loss(float(areas @ shares / areas.sum()), start, end)


def _scale(exchange: Array, openings: Array, areas: Array) -> None:
    """In place, by the symmetric form of Sinkhorn's iteration. What that leaves goes to each patch's view of itself."""
    scales = np.ones(len(areas))
    for _ in range(_SCALINGS):
        sums = scales * (exchange @ scales + openings)
        scales *= np.sqrt(np.divide(areas, sums, out=np.ones(len(areas)), where=sums > 0))
    for row, scale in zip(exchange, scales, strict=True):
        row *= scale * scales
    openings *= scales
    exchange[np.diag_indices(len(areas))] += areas - exchange.sum(axis=1) - openings
