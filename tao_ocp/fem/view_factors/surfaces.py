"""The outer surface of a body as flat pieces, whole and in the same order on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tao_ocp.parallel import Array, Comm

SHADING = -1
"""The kind of a facet that stops rays, but is no part of the enclosure."""


@dataclass(frozen=True, eq=False)
class Facets:
    """Points, segments, triangles or quadrilaterals."""

    corners: Array
    """As (facets, corners, axes). In 3D there are four, in Basix's order; a triangle repeats its last."""
    normals: Array
    """Unit vectors that point out of the body."""
    areas: Array
    """In a round body, of the whole ring."""
    kinds: Any
    """Facets of different kinds never share a patch."""

    @classmethod
    def of(cls, corners: Array, inside: Array, areas: Array, kinds: Any) -> "Facets":
        """`inside` has a point behind each facet."""
        dim = corners.shape[2]
        if dim == 3 and corners.shape[1] == 3:
            corners = corners[:, [0, 1, 2, 2]]
        normals = corners.mean(axis=1) - inside
        if dim == 2:
            normals = oriented((corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1), normals)
        elif dim == 3:
            normals = oriented(np.cross(corners[:, 3] - corners[:, 0], corners[:, 2] - corners[:, 1]), normals)
        return cls(corners, np.sign(normals) if dim == 1 else normals, areas, kinds)

    @classmethod
    def joined(cls, parts: Sequence["Facets"]) -> "Facets":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, chosen: Any) -> "Facets":
        return Facets(self.corners[chosen], self.normals[chosen], self.areas[chosen], self.kinds[chosen])

    @property
    def dim(self) -> int:
        return int(self.corners.shape[2])

    @property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)  # type: ignore[no-any-return]

    def gathered(self, comm: Comm) -> tuple["Facets", Any]:
        """Those of all ranks, in an order that the partition does not change, and the places of this rank's in it."""
        parts = comm.allgather(self)
        whole = Facets.joined(parts)
        order = np.lexsort((*np.sign(whole.normals).T, *whole.centres.T))
        first = sum(map(len, parts[: comm.rank]))
        return whole[order], np.argsort(order)[first : first + len(self)]

    def simplices(self) -> tuple[Array, Array, Any]:
        """The corners and normals of segments or triangles that make up the facets, and the facet of each."""
        owners = np.arange(len(self))
        if self.dim < 3:
            return self.corners, self.normals, owners
        quadrilaterals = np.flatnonzero((self.corners[:, 2] != self.corners[:, 3]).any(axis=1))
        corners = np.concatenate([self.corners[:, :3], self.corners[quadrilaterals, 1:]])
        owners = np.append(owners, quadrilaterals)
        across = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        kept = across.any(axis=1)
        return corners[kept], oriented(across[kept], self.normals[owners[kept]]), owners[kept]


def oriented(vectors: Array, towards: Array) -> Array:
    """Unit vectors along these, turned round where they point away from `towards`."""
    signs = np.where((vectors * towards).sum(axis=1) < 0, -1.0, 1.0)
    return vectors * (signs / np.linalg.norm(vectors, axis=1))[:, None]  # type: ignore[no-any-return]
