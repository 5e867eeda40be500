import numpy as np
import pytest
from mesh_tools import WORLD, assert_consistent, build, measure, msh2, write

from tao_ocp.errors import Findings, InputError

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

# Two unit squares side by side at z = 3, with gaps in the numbering and a node that no cell uses.
POINTS = {
    10: (0, 0, 3),
    20: (1, 0, 3),
    30: (2, 0, 3),
    41: (0, 1, 3),
    5: (1, 1, 3),
    60: (2, 1, 3),
    7: (9, 9, 9),
}
ELEMENTS = [
    (15, 9, 7),
    (1, 1, 10, 20),
    (1, 1, 20, 30),
    (1, 5, 30, 20),
    (1, 6, 20, 5),
    (3, 1, 10, 20, 5, 41),
    (2, 2, 20, 30, 60),
    (2, 2, 20, 5, 60),
    (2, 3, 60, 20, 30),
]
NAMES = [(2, 1, "steel"), (2, 2, "glass"), (1, 1, "floor"), (1, 6, "joint"), (1, 8, "void"), (0, 9, "probe")]


@pytest.fixture
def mesh(tmp_path):
    return build(file=write(tmp_path, "two.msh", msh2(POINTS, ELEMENTS, NAMES)))


def test_groups_may_overlap_and_lie_inside(mesh):
    assert_consistent(mesh)
    assert (mesh.dim, mesh.nodes.total, mesh.cell_count) == (2, 6, 3)
    assert mesh.groups() == [
        ("domain", "cells", 3),
        ("boundary", "facets", 6),
        ("steel", "cells", 1),
        ("glass", "cells", 2),
        ("3", "cells", 1),
        ("floor", "facets", 2),
        ("5", "facets", 1),
        ("joint", "facets", 1),
        ("void", "facets", 0),
    ]


def test_a_number_means_the_kind_that_is_preferred(mesh):
    assert [measure(mesh, "1", "cells"), measure(mesh, "1", "facets")] == pytest.approx([1, 2])
    assert mesh.select(("1",), "on", "cells").kind == "cells"
    assert mesh.select(("1", "joint"), "on", "cells").kind == "facets"


def test_a_selection_is_the_union(mesh):
    some, every = mesh.select(("glass", "3"), "on", "cells"), mesh.select(("steel", "2"), "on", "cells")
    assert WORLD.allreduce(sum(map(len, some.rows))) == 2
    assert (some.everything, every.everything) == (False, True)
    for chosen, rows, block in zip(some.blocks, some.rows, mesh.cells, strict=True):
        assert np.array_equal(chosen.nodes, block.nodes[rows])


def test_a_facet_is_in_the_groups_of_its_cell(mesh):
    (floor,) = mesh.select(("floor",), "on", "facets").blocks
    on_the_right = mesh.points[floor.nodes].mean(axis=1)[:, 0] > 1
    assert np.array_equal(mesh.in_group("glass", "facets", floor.tags), on_the_right)
    assert np.array_equal(mesh.in_group("5", "facets", floor.tags), on_the_right)
    assert mesh.has_group("glass", "facets")
    assert not mesh.has_group("floor", "cells")
    with pytest.raises(KeyError):
        mesh.in_group("floor", "cells", mesh.cells[0].tags)


@pytest.mark.parametrize(
    ("on", "only", "message"),
    [
        (("stel",), False, "no group 'stel'\n.*did you mean 'steel'.*glass.*floor"),
        (("void",), False, "'void' is empty"),
        (("probe",), False, "group of points"),
        (("floor",), True, "'floor' is a group of facets, but this key needs cells"),
        (("steel", "floor"), False, "cannot be mixed"),
    ],
)
def test_a_bad_selection_names_its_key(mesh, on, only, message):
    with pytest.raises(InputError, match=f"control.on: .*{message}"):
        mesh.select(on, "control.on", "cells", only=only)


def test_the_mesh_may_define_boundary_itself(tmp_path):
    mesh = build(file=write(tmp_path, "own.msh", msh2(POINTS, ELEMENTS, [(1, 1, "boundary")])))
    assert measure(mesh, "boundary", "facets") == pytest.approx(2)


def test_a_facet_off_the_cells_is_noted(tmp_path):
    findings = Findings()
    mesh = build(file=write(tmp_path, "stray.msh", msh2(POINTS, [*ELEMENTS, (1, 1, 10, 7)])), findings=findings)
    assert measure(mesh, "1", "facets") == pytest.approx(2)
    assert ["not on any cell" in warning.cause for warning in findings.warnings] == [True]
