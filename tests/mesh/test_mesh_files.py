import csv

import numpy as np
import pytest
from mesh_tools import CHECKOUT, as_coordinates, assert_consistent, build, measure, msh2, write
from mpi4py import MPI

from tao_ocp.errors import Findings, InputError

SHARED = CHECKOUT.parent / "shared" / "meshes"
SQUARE = {1: (0, 0), 2: (1, 0), 3: (1, 1), 4: (0, 1)}
TWO_TRIANGLES = msh2(SQUARE, [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4)], [(2, 1, "Glasfläche")])
SAVED = {
    "text-2.msh": "",
    "binary-2.msh": "Mesh.Binary = 1;",
    "binary-4.msh": "Mesh.MshFileVersion = 4.1;",
    "text-4.msh": "Mesh.Binary = 0; Mesh.SaveParametric = 1;",
    "text-4.0.msh": "Mesh.MshFileVersion = 4.0; Mesh.SaveParametric = 0;",
    "partitioned.msh": "Mesh.MshFileVersion = 4.1; PartitionMesh 2;",
}


def expected_rows():
    if not SHARED.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(reason="the collection of meshes is not there"))]
    with (SHARED / "expected.tsv").open() as table:
        return [pytest.param(row, id=row["file"]) for row in csv.DictReader(table, delimiter="\t")]


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("row", expected_rows())
def test_meshes_of_other_projects(row):
    if row["measure"] == "-":
        with pytest.raises(InputError, match="surface in space"):
            build(file=SHARED / row["file"])
        return
    findings = Findings()
    mesh = build(file=SHARED / row["file"], findings=findings)
    assert_consistent(mesh)
    percent = row["note"].partition("within ")[2].partition("%")[0]
    assert measure(mesh) == pytest.approx(float(row["measure"]), rel=float(percent or 1e-3) / 100)
    assert row["nodes"] in ("-", str(mesh.nodes.total))
    for note, warning in (("second order", "corners"), ("periodic", "not applied")):
        assert note not in row["note"] or warning in str(findings.warnings)


def test_all_formats_give_the_same_mesh(tmp_path):
    script = """
        SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Mesh.MeshSizeMax = 0.4;
        Physical Surface("plate") = {1}; Physical Surface("again") = {1};
        Physical Curve("low") = {1}; Physical Curve("two sides") = {1, 2};
        Mesh.ElementOrder = 2; Mesh 2; Mesh.MshFileVersion = 2.2;
    """ + "".join(f'{options} Save "{name}";\n' for name, options in SAVED.items())
    original = build(MPI.COMM_SELF, file=write(tmp_path, "save.geo", script), allow_commands=True)
    for name in SAVED:
        findings = Findings()
        mesh = build(MPI.COMM_SELF, file=tmp_path / name, findings=findings)
        assert mesh.groups() == original.groups(), name
        cells, expected = (np.round(as_coordinates(m, m.cells), 12).tolist() for m in (mesh, original))
        assert sorted(cells) == sorted(expected), name
        assert [warning.key for warning in findings.warnings] == ["mesh.file (order)"], name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    file = write(tmp_path, "My mesh.MSH", TWO_TRIANGLES.replace("\n", "\r\n").encode(encoding))
    assert measure(build(MPI.COMM_SELF, file=file), "Glasfläche") == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (msh2(SQUARE | {3: (2, 0)}, [(2, 1, 1, 2, 3)]), r"triangle at \(1, 0\) is degenerate"),
        (msh2(SQUARE, [(3, 1, 1, 2, 3, 3)]), "quadrilateral at .* is degenerate"),
        (msh2(SQUARE, [(3, 1, 1, 2, 4, 3)]), r"quadrilateral at \(0.5, 0.5\) is tangled"),
        (msh2(SQUARE, [(2, 1, 1, 2, 3), (2, 1, 1, 2, 4)]), r"two cells overlap at \(0.5, 0\)"),
        (msh2(SQUARE | {5: (0, -1)}, [(2, 1, 1, 2, n) for n in (3, 4, 5)]), "more than two cells"),
        (msh2(SQUARE | {3: (1, 1, 0.5)}, [(3, 1, 1, 2, 3, 4)]), "surface in space"),
        (msh2(SQUARE | {3: (1, "nan")}, [(2, 1, 1, 2, 3)]), "not a finite number"),
        (msh2(SQUARE, [(1, 1, 1, 2)]), "no cells of two or three dimensions"),
        (msh2(SQUARE, [(2, 1, 1, 2, 9)]), "node 9, which is not listed"),
        (msh2(SQUARE, [(777, 1, 1, 2, 3)]), "type 777"),
        (TWO_TRIANGLES[:-20], r"ends in the middle of \$Elements"),
        (TWO_TRIANGLES.replace("3 1 1 0", "3 1,0 1 0"), "text where a number should be"),
        ("", "not an MSH file"),
    ],
    ids=lambda value: "" if "$Mesh" in value else value,
)
def test_a_bad_mesh_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"mesh.file: .*{message}"):
        build(file=write(tmp_path, "bad.msh", text))


def test_a_damaged_file_is_read_or_refused(tmp_path):
    random = np.random.default_rng(5)
    words = TWO_TRIANGLES.replace("\n", " \n").split(" ")
    refused = 0
    for _ in range(150):
        damaged = list(words)
        damaged[random.integers(10, len(words))] = random.choice(["", "-1", "0", "7", "1e30", "\n1", "\n-9"])
        try:
            build(MPI.COMM_SELF, file=write(tmp_path, "damaged.msh", " ".join(damaged)))
        except InputError:
            refused += 1
    assert 50 < refused < 150


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_keys_that_do_not_fit_the_file(tmp_path):
    file = write(tmp_path, "square.msh", TWO_TRIANGLES)
    for given, message in [
        ({"file": tmp_path / "absent.msh"}, "mesh.file: there is no file"),
        ({"file": write(tmp_path, "part.dwg", "")}, "mesh.file: .* not of a known type"),
        ({"file": file, "element": "Q1"}, "mesh.element: .* triangle"),
        ({"file": file, "refine": 30}, "mesh.refine: .* GB of memory"),
    ]:
        with pytest.raises(InputError, match=message):
            build(**given)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_parts_that_only_touch_are_noted(tmp_path):
    findings = Findings()
    text = msh2(SQUARE | {5: (1, 1)}, [(2, 1, 1, 2, 3), (2, 1, 1, 5, 4)])
    build(file=write(tmp_path, "crack.msh", text), findings=findings)
    assert ["(0.5, 0.5): the mesh is not joined" in warning.cause for warning in findings.warnings] == [True]
