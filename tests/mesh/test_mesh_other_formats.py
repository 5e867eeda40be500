"""Exodus, MED, UNV, VTU and XDMF files: their sides, groups and pieces, and what is refused."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_tools import measure, msh2, write
from reader_tools import extent, read, refusal, universal, write_exodus

from tao_ocp.decks.symmetry import is_axisymmetric
from tao_ocp.errors import Findings
from tao_ocp.mesh.formats import READERS
from tao_ocp.problem.mesh_spec import MESH_SUFFIXES

# Two unit squares in a row along x, with nodes that count from 1.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
SQUARES = np.array([[1, 2, 5, 4], [2, 3, 6, 5]])
TRIANGLES = np.array([[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]])
LEFT, RIGHT = [1, 0, 0.5], [1, 2, 0.5]


def test_every_suffix_has_a_reader():
    assert sorted(MESH_SUFFIXES) == sorted([".msh", *READERS])


@pytest.mark.parametrize(
    ("kind", "coordinates", "cells", "pairs", "expected"),
    [
        ("BAR2", 3, [[1, 2], [2, 3]], [(2, 2)], [1, 2]),
        ("TRUSS3", 2, [[3, 1, 2]], [(1, 2)], [1, 0]),
        ("SHELL", 3, SQUARES, [(2, 4)], RIGHT),
        ("QUAD4", 3, SQUARES, [(2, 2)], RIGHT),
        ("TRISHELL3", 2, TRIANGLES, [(3, 4)], RIGHT),
        ("TRI3", 2, TRIANGLES, [(3, 2)], RIGHT),
        # With three coordinates, Cubit counts a triangle's two faces first, and MOOSE does not.
        ("TRI3", 3, TRIANGLES, [(3, 4)], RIGHT),
        ("TRI3", 3, TRIANGLES, [(3, 2)], RIGHT),
        ("TRI3", 3, TRIANGLES, [(1, 3)], [1, 0.5, 0]),
        ("TRI3", 3, TRIANGLES, [(2, 3)], LEFT),
    ],
)
def test_exodus_sides(tmp_path, kind, coordinates, cells, pairs, expected):
    points = POINTS[: np.max(cells), :coordinates]
    write_exodus(tmp_path / "a.e", points, [("", 1, kind, cells)], [("side", 1, pairs)])
    assert extent(read(tmp_path, "a.e"), "side") == expected


def test_exodus_blocks_and_side_sets_are_numbered_apart(tmp_path):
    blocks = [("mass", 9, "SPHERE", [[1]]), ("rim", 2, "BAR2", [[1, 4]]), ("plate", 1, "SHELL4", SQUARES)]
    write_exodus(tmp_path / "a.gen", POINTS, blocks, [("right", 2, [(4, 4)]), ("top", 1, [(3, 1)])])
    mesh = read(tmp_path, "a.gen")
    assert extent(mesh, "rim") == LEFT
    assert extent(mesh, "right") == RIGHT
    assert extent(mesh, 2) == RIGHT
    assert extent(mesh, "top", "cells") == [1, 0.5, 0.5]
    assert extent(mesh, 1, "cells") == [2, 1, 0.5]


def test_exodus_blocks_of_one_number_stay_apart(tmp_path):
    write_exodus(tmp_path / "a.ex2", POINTS, [("a", 1, "QUAD", SQUARES[:1]), ("b", 1, "QUAD", SQUARES[1:])])
    assert extent(read(tmp_path, "a.ex2"), "b", "cells") == [1, 1.5, 0.5]


@pytest.mark.parametrize(
    ("kind", "pair", "cause"),
    [
        ("HEXSHELL", (1, 1), "the type HEXSHELL"),
        ("QUAD4", (1, 5), "the side set s has side 5 of a QUADRILATERAL"),
        ("QUAD4", (3, 1), "the side set s refers to an element that is not listed"),
    ],
)
def test_exodus_refusals(tmp_path, kind, pair, cause):
    write_exodus(tmp_path / "a.e", POINTS, [("", 1, kind, SQUARES)], [("s", 1, [pair])])
    assert cause in refusal(tmp_path, "a.e")


def write_med(path):
    """The right edge is an element of the family -2, and all nodes at the bottom and the left have families."""
    cells = [("quad", SQUARES - 1), ("line", [[2, 5]])]
    tags = {"point_tags": np.array([3, 1, 1, 2, 0, 0])}, {"cell_tags": [np.array([-1, -1]), np.array([-2])]}
    mesh = meshio.Mesh(POINTS, cells, *tags)
    mesh.point_tags = {1: ["low", "edge"], 2: ["far left"], 3: ["low", "far left", "edge"]}
    mesh.cell_tags = {-1: ["plate"], -2: ["edge"]}
    meshio.med.write(path, mesh)


@pytest.mark.parametrize("name", ["a.med", "a.rmed", "A.MMED"])
def test_med_groups_of_nodes(tmp_path, name):
    write_med(tmp_path / name)
    mesh = read(tmp_path, name)
    assert extent(mesh, "low") == [2, 1, 0]
    assert extent(mesh, "far left") == LEFT
    assert extent(mesh, "edge") == RIGHT


def test_med_files_with_more_than_is_read(tmp_path):
    write_med(tmp_path / "a.med")
    with h5py.File(tmp_path / "a.med", "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/coarse")
    findings = Findings()
    read(tmp_path, "a.med", findings=findings)
    assert "the meshes coarse, mesh; only mesh is read" in findings.warnings[0].cause
    with h5py.File(tmp_path / "a.med", "a") as file:
        next(iter(file["ENS_MAA/mesh"].values())).create_group("MAI/POG")
    assert "the type POG" in refusal(tmp_path, "a.med")


NODES = dict(enumerate(POINTS.tolist(), 1))
PLATE = [(1, 44, [1, 2, 5, 4]), (2, 94, [2, 3, 6, 5]), (3, 11, [3, 6]), (4, 161, [1])]


@pytest.mark.parametrize("dataset", [2429, 2467, 2477])
def test_universal_groups(tmp_path, dataset):
    groups = [("cold side", 8, [3]), ("none", 8, []), ("cold nodes", 7, [1, 4]), ("both", 8, [1, 2, 3])]
    mesh = read(tmp_path, "a.unv", "A comment.\n" + universal(NODES, PLATE, groups, dataset))
    assert extent(mesh, "cold side") == RIGHT
    assert extent(mesh, "cold nodes") == LEFT
    assert extent(mesh, "both") == RIGHT
    assert extent(mesh, 4, "cells") == [2, 1, 0.5]


def test_a_universal_file_with_a_local_system_is_told(tmp_path):
    system = "    -1\n  2420\n1\nPart\n1 {} 0\nSystem\n1 0 0\n0 1 0\n0 0 1\n0 0 0\n    -1\n"
    for is_cylindrical in (0, 1):
        findings = Findings()
        read(tmp_path, "a.unv", system.format(is_cylindrical) + universal(NODES, PLATE), findings)
        assert ["coordinate system 1" in warning.cause for warning in findings.warnings] == [True] * is_cylindrical


def test_universal_elements_of_second_order_about_the_z_axis(tmp_path):
    nodes = {1: (1, 0, 0), 2: (2, 0, 0), 3: (3, 0, 0), 4: (2, 0, 2), 5: (1, 0, 4), 6: (1, 0, 2)}
    mesh = read(tmp_path, "a.unv", universal(nodes, [(1, 82, [1, 2, 3, 4, 5, 6])]))
    assert is_axisymmetric(tmp_path / "a.unv")
    assert extent(mesh, "domain", "cells") == [4, 5 / 3, 4 / 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (universal(NODES, [*PLATE, (5, 117, [1, 2])]), "line 27: the element type 117"),
        (universal(NODES, [*PLATE, (5, 41, [1, 2, 9])]), "line 27: an element refers to node 9"),
        (universal(NODES, PLATE) + "    -1\n   780\n    -1\n", "line 32: the dataset '780'"),
        (universal(NODES, PLATE).replace("         5         4\n", "\n"), "line 18: the element does not have"),
        (universal(NODES, PLATE, [("g", 8, [1, 2])]).replace("2\ng", "3\ng"), "line 30: the group 'g' does not have"),
        (universal(NODES, PLATE)[:-8], "line 29: '2467' begins a dataset that has no end"),
    ],
    ids=lambda value: "" if "2411" in value else value,
)
def test_universal_refusals(tmp_path, text, cause):
    assert cause in refusal(tmp_path, "a.unv", text)


def words(values):
    return " ".join(map(str, np.ravel(values)))


def piece(points, cells, code=9, **arrays):
    def array(name, values, kind="Int32"):
        return f'<DataArray type="{kind}" Name="{name}" format="ascii">{words(values)}</DataArray>'

    ends = np.cumsum([len(cell) for cell in cells])
    lists = array("connectivity", cells) + array("offsets", ends) + array("types", [code] * len(cells))
    places = array("Points", points, "Float64").replace("format", 'NumberOfComponents="3" format')
    data = "".join(array(name, values) for name, values in arrays.items())
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{places}</Points><Cells>{lists}</Cells><CellData>{data}</CellData></Piece>"
    )


def vtu(*pieces):
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{"".join(pieces)}</UnstructuredGrid></VTKFile>'


def test_pieces_are_one_body(tmp_path):
    squares = [piece(POINTS[cell - 1], [[0, 1, 2, 3]], part=[number]) for number, cell in enumerate(SQUARES)]
    findings = Findings()
    mesh = read(tmp_path, "a.vtu", vtu(squares[0], piece([], []), squares[1]), findings)
    assert extent(mesh, "boundary") == [6, 1, 0.5]
    assert extent(mesh, "part_1", "cells") == [1, 1.5, 0.5]
    assert not findings.warnings


def test_a_parallel_file_with_ghost_cells(tmp_path):
    write(tmp_path, "0.vtu", vtu(piece(POINTS, SQUARES - 1, part=[1, 0], vtkGhostType=[0, 1])))
    write(tmp_path, "1.vtu", vtu(piece(POINTS, [[1, 2, 4, 5]], code=8, part=[2])))
    sources = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    mesh = read(tmp_path, "a.pvtu", vtu(sources).replace("Unstructured", "PUnstructured"))
    assert extent(mesh, "boundary") == [6, 1, 0.5]
    assert [name for name, kind, _ in mesh.groups() if kind == "cells"] == ["domain", "part_1", "part_2"]


def test_a_crack_within_a_piece_stays_open(tmp_path):
    cracked = piece(POINTS[SQUARES.ravel() - 1], np.arange(8).reshape(2, 4))
    beside = piece(POINTS[SQUARES[1] - 1] + [1, 0, 0], [[0, 1, 2, 3]])
    assert measure(read(tmp_path, "a.vtu", vtu(cracked, beside)), "boundary", "facets") == pytest.approx(10)


def item(values, kind="Int"):
    return f'<DataItem Dimensions="{words(np.shape(values))}" NumberType="{kind}">{words(values)}</DataItem>'


def grid(kind, cells, geometry, more="", **tags):
    attributes = "".join(f'<Attribute Name="{name}" Center="Cell">{item(v)}</Attribute>' for name, v in tags.items())
    return f'<Grid><Topology TopologyType="{kind}">{item(cells)}</Topology>{geometry}{attributes}{more}</Grid>'


def xdmf(*grids):
    return f'<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'


GEOMETRY = f'<Geometry GeometryType="XYZ">{item(POINTS, "Float")}</Geometry>'
MESH = grid("Quadrilateral", SQUARES - 1, GEOMETRY)


@pytest.mark.parametrize(
    "geometry",
    [
        GEOMETRY,
        '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[1]/Geometry)"/>',
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
    ],
    ids=["repeated", "included", "referred to"],
)
def test_tags_of_cells_and_of_facets_in_further_grids(tmp_path, geometry):
    cells = grid("Quadrilateral", SQUARES[1:] - 1, geometry, materials=[1])
    facets = grid("PolyLine", [[0, 3], [2, 5]], geometry, sides=[1, 2])
    mesh = read(tmp_path, "a.xdmf", xdmf(MESH, cells, facets))
    assert extent(mesh, "boundary") == [6, 1, 0.5]
    assert extent(mesh, 1, "cells") == [1, 1.5, 0.5]
    assert extent(mesh, 1) == LEFT
    assert extent(mesh, "sides_2") == RIGHT


def test_a_series_in_time_and_sets(tmp_path):
    sets = f'<Set Name="cold" SetType="Node">{item([2, 5])}</Set><Set Name="hot" SetType="Cell">{item([0])}</Set>'
    first = grid("Quadrilateral", SQUARES - 1, GEOMETRY, sets)
    later = grid("Triangle", TRIANGLES - 1, GEOMETRY)
    mesh = read(tmp_path, "a.xmf", xdmf(f'<Grid GridType="Collection" CollectionType="Temporal">{first}{later}</Grid>'))
    assert extent(mesh, "cold") == RIGHT
    assert extent(mesh, "hot", "cells") == [1, 0.5, 0.5]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.vtu", vtu(piece(POINTS, [[0, 1, 3, 4]], code=6)), "a triangle strip of the VTK type 6"),
        ("a.vtu", vtu(piece(POINTS, SQUARES - 1, part=[1])), "the array 'part' has 1 numbers, but should have 2"),
        ("a.vtu", vtu(piece(POINTS, SQUARES)), "refers to a point that is not listed"),
        ("a.vtu", vtu("\n<Piece>"), "line 2: this is not well-formed XML"),
        ("a.xdmf", xdmf(MESH, '<Grid Name="g" GridType="Subset"/>'), "the Grid 'g' has the GridType Subset"),
        ("a.xdmf", xdmf(MESH.replace("Quadrilateral", "2DSMesh")), "Topology of the type '2DSMesh'"),
        ("a.xdmf", xdmf(MESH.replace("<Topology", '<Topology NumberOfElements="3"')), "has 2 cells, but says 3"),
        ("a.xdmf", xdmf(MESH, '<xi:include href="more.xdmf"/>'), "it includes the file more.xdmf"),
        ("a.xdmf", xdmf(grid("Triangle", [[0, 1, 3]], '<Geometry Reference="//Geometry"/>')), "without end"),
        ("a.msh", msh2({1: (0, 0)}, []) + "$Elements\n0\n$EndElements\n", "more than one $Elements section"),
    ],
    ids=lambda value: "" if len(value) > 60 else value,
)
def test_what_is_not_understood_is_refused(tmp_path, name, text, cause):
    assert cause in refusal(tmp_path, name, text)
