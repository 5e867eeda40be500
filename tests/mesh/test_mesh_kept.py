"""A geometry's mesh is made once, and again whenever anything that shapes it has changed."""

import os

import pytest
from mesh_tools import WORLD, as_coordinates, build, measure, write

from tao_ocp.errors import InputError
from tao_ocp.mesh import gmsh_process, kept

PLATE = 'SetFactory("OpenCASCADE");\nInclude "width.geo";\nRectangle(1) = {0, 0, 0, width, 1};\n'


@pytest.fixture
def meshings(tmp_path, monkeypatch):
    """Gives how often Gmsh has run, with a cache that was empty."""
    monkeypatch.setenv("TAO_OCP_CACHE", str(tmp_path / "cache"))
    requests, start = [], gmsh_process._run
    monkeypatch.setattr(gmsh_process, "_run", lambda *arguments: requests.append(1) or start(*arguments))
    write(tmp_path, "width.geo", "width = 2;\n")
    return lambda: WORLD.allreduce(len(requests))


@pytest.mark.mpi
def test_a_mesh_is_made_again_only_after_a_change(tmp_path, meshings):
    file = write(tmp_path, "plate.geo", PLATE)
    first, second = (build(file=file, size=0.5) for _ in range(2))
    assert as_coordinates(first, first.cells) == as_coordinates(second, second.cells)
    assert build(file=file, size=0.5, refine=1).cell_count == 4 * first.cell_count and meshings() == 1
    assert build(file=file, size=0.25).cell_count > 2 * first.cell_count
    write(tmp_path, "width.geo", "width = 3;\n")
    assert measure(build(file=file, size=0.5)) == pytest.approx(3) and meshings() == 3


def test_a_file_of_numbers_counts_too(tmp_path, meshings):
    file = write(tmp_path, "plate.geo", PLATE)
    write(tmp_path, "width.geo", 'widths() = ListFromFile("widths.txt");\nwidth = widths(0);\n')
    for width in (2, 3, 2):
        write(tmp_path, "widths.txt", f"{width}\n")
        assert measure(build(file=file, size=1)) == pytest.approx(width)
    assert meshings() == 2


def test_a_script_that_looks_beyond_its_files_is_not_kept(tmp_path, meshings, monkeypatch):
    file = write(tmp_path, "plate.geo", PLATE)
    write(tmp_path, "width.geo", 'width = StrLen(GetEnv("PLATE"));\n')
    for word in ("ab", "abc"):
        monkeypatch.setenv("PLATE", word)
        assert measure(build(file=file, size=1)) == pytest.approx(len(word))


def test_a_damaged_mesh_is_made_again_and_a_failure_is_not_kept(tmp_path, meshings):
    file = write(tmp_path, "plate.geo", PLATE)
    build(file=file, size=1)
    (stored,) = tmp_path.glob("cache/meshes/*/*.mesh")
    os.truncate(stored, stored.stat().st_size // 2)
    assert [measure(build(file=file, size=1)) for _ in range(2)] == pytest.approx([2, 2]) and meshings() == 2
    with pytest.raises(InputError, match="Gmsh failed"):
        build(file=write(tmp_path, "bad.geo", "Line(1) = {1,;\n"))
    assert len(list(tmp_path.glob("cache/meshes/*/*.mesh"))) == 1


def test_the_meshes_that_were_used_longest_ago_make_room(tmp_path, meshings, monkeypatch):
    monkeypatch.setattr(kept, "_MOST_BYTES", 1)
    file = write(tmp_path, "plate.geo", PLATE)
    for size in (1, 0.5, 0.5):
        build(file=file, size=size)
    assert meshings() == 2 and len(list(tmp_path.glob("cache/meshes/*"))) == 1
