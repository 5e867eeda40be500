"""Exodus II meshes, with their element blocks, side sets and node sets. The file is netCDF: classic, or HDF5."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.mesh.formats.collection import Collection, sides_of
from tao_ocp.mesh.msh_file import MshFile
from tao_ocp.mesh.shapes import SHAPES

_SHAPES = {
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    **{"TRI": "triangle", "TET": "tetrahedron", "HEX": "hexahedron", "WED": "prism", "PYR": "pyramid"},
}
_SIDES = sides_of(
    tetrahedron="124 234 143 132",
    hexahedron="1265 2376 3487 1584 1432 5678",
    prism="1254 2365 1463 132 456",
    pyramid="125 235 345 154 1432",
)


def read_exodus(path: Path) -> MshFile:
    import h5py
    from scipy.io import netcdf_file

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _read(file, lambda name: file[name].attrs["elem_type"])
    with netcdf_file(path, mmap=False) as file:
        return _read(file.variables, lambda name: file.variables[name].elem_type)


def _read(variables: Mapping[str, Any], type_of: Any) -> MshFile:
    axes = [variables[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in variables]
    points = np.array(axes or variables["coord"][:], dtype=float).T
    collection, blocks = Collection(points), []
    for index, name, number in _listed(variables, "eb", "connect", "block"):
        kind, nodes = type_of(f"connect{index}"), variables[f"connect{index}"][:].astype(np.int64) - 1
        kind = (kind.decode() if isinstance(kind, bytes) else str(kind)).upper()
        if (shape := _SHAPES.get(kind[:3])) is None:
            raise ValueError(f"it has elements of the type {kind}, which is not supported")
        collection.add_cells(shape, nodes)
        collection.add_group(name, shape, nodes, number)
        # A shell's first two sides are its faces.
        blocks.append((shape, nodes, 3 if SHAPES[shape].dim < points.shape[1] == 3 and kind[:3] != "QUA" else 1))
    taken = set()
    for index, name, number in _listed(variables, "ss", "elem_ss", "sideset"):
        cells, sides = variables[f"elem_ss{index}"][:].astype(np.int64) - 1, variables[f"side_ss{index}"][:]
        taken.add(name)
        for shape, nodes, first in blocks:
            for side, corners in enumerate(_SIDES[shape], first):
                chosen = cells[(cells >= 0) & (cells < len(nodes)) & (sides == side)]
                collection.add_sides(name, nodes[chosen], corners, number)
            cells = cells - len(nodes)
    for index, name, _ in _listed(variables, "ns", "node_ns", "nodeset"):
        if name not in taken:
            collection.add_nodes(name, variables[f"node_ns{index}"][:].astype(np.int64) - 1)
    return collection.file()


def _listed(variables: Mapping[str, Any], kind: str, content: str, word: str) -> Iterator[tuple[int, str, int]]:
    """The place, name and number of each block or set that is not empty."""
    numbers = variables[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in variables else []
    rows = variables[f"{kind}_names"][:] if f"{kind}_names" in variables else []
    names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
    for index, number in enumerate(numbers, 1):
        if f"{content}{index}" in variables:
            yield index, (names[index - 1] if names else "") or f"{word}_{number}", number
