"""The weights of a cell's corners at a point: the first-order shape functions, with corners in VTK's order."""

import numpy as np

_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = 1e-13
_DIFFERENCE = 2.0**-20


def corner_weights(shape: str, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`corners[axis, corner, pair]` are seen from the pair's point. Returns `weights[corner, pair]`, and the gaps.

    A point outside its cell is moved onto the cell's surface; the gap is how far, and infinite if that fails.
    """
    with np.errstate(all="ignore"):
        if shape in ("interval", "triangle", "tetrahedron"):
            place = _solve(corners[:, 1:] - corners[:, :1], -corners[:, 0])
            weights = np.vstack([1 - place.sum(axis=0), place])
        else:
            weights = _shape_functions(shape, _reference_place(shape, corners))
        weights = np.maximum(weights, 0)
        weights /= weights.sum(axis=0)
        gaps = np.linalg.norm(_position(corners, weights), axis=0)
    return weights, np.where(np.isnan(gaps), np.inf, gaps)


def _reference_place(shape: str, corners: np.ndarray) -> np.ndarray:
    dim, _, count = corners.shape
    place, moving = np.full((dim, count), 0.4), np.arange(count)
    for _ in range(_NEWTON_STEPS):
        now, own = place[:, moving], corners[:, :, moving]
        weights = _shape_functions(shape, now)
        # Differences are exact for all shapes but the pyramid, as these are linear along each axis.
        slopes = [_shape_functions(shape, now + step[:, None]) - weights for step in _DIFFERENCE * np.eye(dim)]
        jacobian = np.stack([_position(own, slope) for slope in slopes], axis=1) / _DIFFERENCE
        place[:, moving] = moved = np.clip(now - _solve(jacobian, _position(own, weights)), -1, 2)
        moving = moving[np.abs(moved - now).max(axis=0) > _NEWTON_TOLERANCE]
        if not len(moving):
            break
    return place


def _shape_functions(shape: str, place: np.ndarray) -> np.ndarray:
    x, y, z = place[0], place[1], place[-1]
    if shape == "pyramid":
        bend = x * y / np.maximum(1 - z, 1e-12)
        return np.array([1 - x - y - z + bend, x - bend, bend, y - bend, z])
    base = np.array([1 - x - y, x, y] if shape == "prism" else [(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y])
    return base if shape == "quadrilateral" else np.vstack([base * (1 - z), base * z])


def _position(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("acp,cp->ap", corners, weights)


def _solve(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Cramer's rule for `matrices[row, column, pair]`: unlike LAPACK, it lets one singular pair pass."""
    columns = list(matrices.swapaxes(0, 1))
    replaced = [_determinant([*columns[:axis], sides, *columns[axis + 1 :]]) for axis in range(len(columns))]
    return np.array(replaced) / _determinant(columns)


def _determinant(columns: list[np.ndarray]) -> np.ndarray:
    if len(columns) == 1:
        return columns[0][0]  # type: ignore[no-any-return]
    a, b, c = columns[0], columns[1], columns[-1]
    flat = a[0] * b[1] - a[1] * b[0]
    if len(columns) == 2:
        return flat
    return c[0] * (a[1] * b[2] - a[2] * b[1]) + c[1] * (a[2] * b[0] - a[0] * b[2]) + c[2] * flat
