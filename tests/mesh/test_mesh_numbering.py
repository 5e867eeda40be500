import numpy as np
import pytest
from mesh_tools import GEOMETRIES, WORLD, build
from mpi4py import MPI
from petsc4py import PETSc

from tao_ocp.errors import InputError
from tao_ocp.mesh import Numbering
from tao_ocp.mesh.arrays import distinct_sets
from tao_ocp.mesh.part import Cells, Part
from tao_ocp.mesh.partition import partition


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [(4, 3, 5), (1, 1, 1)])
@pytest.mark.parametrize("leading", [(), (3,)])
def test_expand_and_reduce_agree_with_a_global_array(cells, leading):
    nodes = build(box=((0, 0, 0), (1, 1, 1)), cells=cells).nodes
    own = slice(nodes.start, nodes.start + nodes.owned)
    whole = np.random.default_rng(0).random((*leading, nodes.total))
    local = np.random.default_rng(WORLD.rank).random((*leading, nodes.local))
    scattered = np.zeros_like(whole)
    scattered[..., nodes.global_ids] = local
    expanded, reduced, summed = nodes.expand(whole[..., own]), nodes.reduce(local), WORLD.allreduce(scattered)
    assert nodes.global_ids.dtype == PETSc.IntType
    assert np.array_equal(expanded, whole[..., nodes.global_ids])
    assert np.allclose(reduced, summed[..., own])
    assert np.array_equal(local, scattered[..., nodes.global_ids])


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="needs 32-bit indices")
def test_overflow_of_the_indices_is_detected():
    with pytest.raises(InputError, match="with-64-bit-indices"):
        Numbering(WORLD, 2**31 // WORLD.size + 1, np.empty(0, dtype=int))


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_gmsh_mesh_is_balanced():
    mesh = build(file=GEOMETRIES / "frustum.geo", size=0.3, refine=1)
    owned, cells = np.transpose(WORLD.allgather((mesh.nodes.owned, len(mesh.cells[0].nodes))))
    assert owned.max() < 1.05 * mesh.nodes.total / WORLD.size
    assert cells.max() < 1.01 * mesh.cell_count / WORLD.size


@pytest.mark.parametrize("ranks", [7, 16])
def test_bisection_cuts_a_slanted_bar_across(ranks):
    bar = build(MPI.COMM_SELF, box=((0, 0), (ranks, 1)), cells=(8 * ranks, 8))
    (block,) = bar.cells
    points = bar.points @ np.array([[1, 1], [-1, 1]])
    (rank_of,) = partition(Part(points, None, [Cells(block.shape, block.nodes, block.tags, None)]), ranks)
    assert set(np.bincount(rank_of)) == {128}
    assert max(len(np.unique(block.nodes[rank_of == rank])) for rank in range(ranks)) == 81


def test_sets_of_large_numbers_stay_distinct():
    rows = np.array([[0, 1, 2, 3], [3, 2, 1, 0], [1, 1, 2, 3]]) + np.array([[0, 2**32, 2**32, 2**32]])
    rows = np.vstack([rows, rows[0, ::-1], [4, 5, 6, 2**33 - 1]])
    first, inverse = distinct_sets(rows)
    assert len(first) == 4
    assert inverse[0] == inverse[3]
