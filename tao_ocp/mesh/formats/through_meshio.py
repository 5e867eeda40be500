"""VTK, XDMF and Nastran meshes. Their groups are the values of integer arrays on the cells."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.mesh.formats.collection import Collection
from tao_ocp.mesh.msh_file import MshFile

MODULES = {".vtk": "vtk", ".vtu": "vtu", ".xdmf": "xdmf", ".xmf": "xdmf", ".bdf": "nastran", ".nas": "nastran"}
_SHAPES = {
    **{name: name for name in ("triangle", "hexahedron", "pyramid")},
    **{"vertex": "point", "line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"},
}
_BOOKKEEPING = re.compile(r"vtk.*|.*(geometrical|original|global|ghost).*", re.IGNORECASE)
_MOST_VALUES = 500


def read_with_meshio(path: Path) -> MshFile:
    import meshio

    # Its general reader would end the process on a failure, and the others print remarks.
    with contextlib.redirect_stderr(io.StringIO()) as remarks:
        mesh = getattr(meshio, module := MODULES[path.suffix.lower()]).read(
            _bulk(path) if module == "nastran" else str(path)
        )
    if "cannot handle" in remarks.getvalue():
        raise ValueError("it has cells of a type that is not supported, such as voxels or strips")
    collection, blocks = Collection(mesh.points), [(_shape(block.type), block.data) for block in mesh.cells]
    for shape, nodes in blocks:
        collection.add_cells(shape, nodes)
    for index, (name, parts) in enumerate(_labels(mesh.cell_data)):
        for (shape, nodes), labels in zip(blocks, parts, strict=True):
            for value in np.unique(labels).astype(int).tolist():
                collection.add_group(f"{name}_{value}", shape, nodes[labels == value], None if index else value)
    return collection.file()


def _bulk(path: Path) -> io.StringIO:
    """A file of bulk data alone, as Gmsh writes it, lacks the lines around it."""
    text = path.read_text("utf-8-sig", "replace")
    return io.StringIO("BEGIN BULK\n" * ("BEGIN BULK" not in text) + text + "\nENDDATA\n")


def _shape(kind: str) -> str:
    if (shape := _SHAPES.get(kind.rstrip("0123456789"))) is None:
        raise ValueError(f"it has cells of the type {kind}, which is not supported")
    return shape


def _labels(arrays: dict[str, list[Any]]) -> list[tuple[str, list[Any]]]:
    found = []
    for name, parts in arrays.items():
        values = np.unique(np.concatenate([np.ravel(part) for part in parts]))
        whole = len(values) <= _MOST_VALUES and (values == np.rint(values)).all()
        if whole and all(np.size(part) == len(part) for part in parts) and not _BOOKKEEPING.fullmatch(name):
            word = "property" if name == "nastran:ref" else re.sub(r"\W+", "_", name.rpartition(":")[2])
            found.append((values.dtype.kind == "f", word, [np.ravel(part) for part in parts]))
    return [(word, parts) for _, word, parts in sorted(found, key=lambda entry: entry[0])]
