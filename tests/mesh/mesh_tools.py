"""What the mesh tests share: specifications, small files, and measures computed independently with Basix."""

from collections import Counter
from pathlib import Path

import basix
import numpy as np
from mpi4py import MPI

from tao_ocp.errors import Findings
from tao_ocp.mesh import build_mesh
from tao_ocp.problem import MeshSpec

CHECKOUT = Path(__file__).resolve().parents[2]
GEOMETRIES = CHECKOUT / "geometries"
WORLD = MPI.COMM_WORLD


def build(comm=WORLD, findings=None, allow_commands=False, **given):
    kind = next((kind for kind in ("box", "vertices", "file") if kind in given), "ball")
    return build_mesh(MeshSpec(kind, **given), comm, findings or Findings(), allow_commands=allow_commands)


def write(folder, name, text):
    """Only rank 0 reads mesh files, so every rank may write into a folder of its own."""
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def msh2(points, elements, names=()):
    """MSH 2.2 text. `points` maps numbers to coordinates, and an element is (type, group, nodes...)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(names))]
    lines += [f'{dim} {number} "{name}"' for dim, number, name in names]
    lines += ["$EndPhysicalNames", "$Nodes", str(len(points))]
    lines += [" ".join(map(str, (number, *point, 0)[:4])) for number, point in points.items()]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for number, (code, group, *nodes) in enumerate(elements, start=1):
        lines.append(" ".join(map(str, (number, code, 2, group, 1, *nodes))))
    return "\n".join([*lines, "$EndElements", ""])


def sizes(mesh, block):
    cell = basix.CellType[block.shape]
    points, weights = basix.make_quadrature(cell, 3)
    element = basix.create_element(basix.ElementFamily.P, cell, 1, basix.LagrangeVariant.equispaced)
    jacobians = np.einsum("dqn,cnx->cqdx", element.tabulate(1, points)[1:, :, :, 0], mesh.points[block.nodes])
    return np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3))) @ weights


def measure(mesh, name=None, kind="cells"):
    blocks = mesh.select((name,), "on", kind, only=True).blocks if name else mesh.cells
    return mesh.comm.allreduce(sum(sizes(mesh, block).sum() for block in blocks))


def as_coordinates(mesh, blocks):
    """The cells or facets of all ranks, in a form that does not depend on any numbering."""
    local = [tuple(map(tuple, corners)) for block in blocks for corners in mesh.points[block.nodes].tolist()]
    return sorted(corners for some in mesh.comm.allgather(local) for corners in some)


def assert_consistent(mesh):
    """Ghosts match their owners, no node exists twice, and the facets include the faces of just one cell."""
    nodes, comm = mesh.nodes, mesh.comm
    everywhere = np.concatenate(comm.allgather(mesh.points[: nodes.owned]))
    faces, facets = [], []
    for block in mesh.cells:
        for face in basix.topology(basix.CellType[block.shape])[mesh.dim - 1]:
            faces += map(frozenset, nodes.global_ids[block.nodes[:, face]].tolist())
    for block in mesh.facets:
        facets += map(frozenset, nodes.global_ids[block.nodes].tolist())
    own_faces = set(faces)
    adjacent = all(comm.allgather(own_faces.issuperset(facets)))
    matching = all(comm.allgather(np.array_equal(everywhere[nodes.global_ids], mesh.points)))
    face_counts, facet_counts = Counter(comm.allreduce(faces)), Counter(comm.allreduce(facets))
    assert adjacent
    assert matching
    assert len(np.unique(everywhere, axis=0)) == len(set().union(*face_counts)) == nodes.total
    assert set(facet_counts.values()) == {1}
    assert {face for face, count in face_counts.items() if count == 1} <= set(facet_counts)
