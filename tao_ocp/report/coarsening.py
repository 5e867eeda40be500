"""A sheet with fewer vertices: those in one bin of a grid merge into one of them, which keeps its own value."""

import numpy as np

from tao_ocp.report.sheets import Sheet, occurring_once, proper

_FINEST_GRID = 1000


def coarsened(sheet: Sheet, places: np.ndarray, most: int) -> Sheet:
    """At most `most` vertices. `places` are those of the vertices in the picture, from 0 to at most 1."""
    grid = _FINEST_GRID
    while True:
        nearest = np.rint(places * grid)
        bins = nearest.astype(np.int64) @ (grid + 1) ** np.arange(places.shape[1])
        if (count := len(np.unique(bins))) <= most:
            break
        grid = int(grid * min(0.95, (most / count) ** 0.5))
    # Vertices on the rim go first: they keep the outline, and the values of what acts on a boundary.
    extremes = ((places == places.min(axis=0)) | (places == places.max(axis=0))).sum(axis=1)
    rank = np.square(places * grid - nearest).sum(axis=1) - extremes - 4.0 * _on_rim(sheet)
    order = np.argsort(bins + (rank + 7) / 8)
    leads = np.concatenate([[True], np.diff(bins[order]) != 0])
    merged = np.empty(len(bins), dtype=np.int32)
    merged[order] = np.cumsum(leads) - 1
    coarse = proper(Sheet(sheet.ends[order[leads]], sheet.shares[order[leads]], merged[sheet.triangles], sheet.cells))
    # Neighbours in space become neighbours in the data, which then compress well.
    _, rows = np.unique(np.sort(coarse.triangles, axis=1) @ count ** np.arange(2, -1, -1), return_index=True)
    return Sheet(coarse.ends, coarse.shares, coarse.triangles[rows], coarse.cells[rows])


def _on_rim(sheet: Sheet) -> np.ndarray:
    count, (a, b, c) = len(sheet.ends), sheet.triangles.T
    edges = [np.minimum(p, q).astype(np.int64) * count + np.maximum(p, q) for p, q in ((a, b), (b, c), (c, a))]
    rim = np.zeros(count, dtype=bool)
    rim[np.concatenate(np.divmod(occurring_once(np.concatenate(edges)), count))] = True
    return rim
