"""Other programs' meshes are read with their groups."""

import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from pitfall_tools import CASES, outcome, told
from scipy.io import netcdf_file
from solving import saved

import tao_ocp
from tao_ocp.errors import InputError

pytestmark = pytest.mark.mpi

# Two cubes in a row along x, and their two ends.
POINTS = np.array([[x, y, z] for x in (0, 1, 2) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))], dtype=float)
CUBES = np.arange(8) + np.array([[0], [4]])
ENDS = np.array([[0, 1, 2, 3], [8, 9, 10, 11]])


def assert_two_layers(path, left, right, first, second, plane=False):
    """With conductivities of 1 and 3 between 0 and 4, the interface is at 3."""
    result = outcome(
        {
            "mesh": {"file": str(path)},
            "equation": {"diffusion": {first: 1, second: 3}},
            "boundary": [{"on": left, "value": 0}, {"on": right, "value": 4}],
        }
    )
    assert result.probe("state", [1, 0.5, 0.5][: 3 - plane]) == pytest.approx(3)
    assert not told(result)


def on_root(write):
    if MPI.COMM_WORLD.rank == 0:
        write()
    MPI.COMM_WORLD.barrier()


@pytest.mark.parametrize("case", ["abaqus", "salome"])
def test_abaqus_and_salome(case):
    sensors = {name: {"integral": 1, "on": name} for name in ("left", "right", "steel", "heater")}
    result = outcome(case, {"sensors": sensors})
    assert [result.sensors[name][0] for name in sensors] == pytest.approx([1, 1, 2, 1])
    assert not told(result)


def test_padded_names():
    assert outcome("padded-names").probe("state", [1.3, 0.4]) == pytest.approx(1.3)


def test_a_universal_file(shared_path):
    script = (CASES / "bounds-by-group/g.geo").read_text() + 'Mesh 2; Save "a.unv";\n'
    document = {"mesh": {"file": saved(shared_path, "a.geo", script)}, "time": {"end": 1, "steps": 1}}
    tao_ocp.simulate(document, allow_geo_commands=True)
    assert_two_layers(shared_path / "a.unv", "left", "right", "metal", "plastic", plane=True)


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf", "bdf"])
def test_integer_arrays_are_groups(shared_path, suffix):
    array, word = ("nastran:ref", "property") if suffix == "bdf" else ("Material-Id", "Material_Id")
    mesh = meshio.Mesh(POINTS, [("hexahedron", CUBES), ("quad", ENDS)], cell_data={array: [[7, 8], [1, 2]]})
    on_root(lambda: mesh.write(shared_path / f"a.{suffix}"))
    assert_two_layers(shared_path / f"a.{suffix}", 1, f"{word}_2", "7", f"{word}_8")


ASSEMBLY = """*Heading
** A part in two instances, of which the second is shifted and turned.
*Part, name=Cube
*Node
{nodes}
*Element, type=DC3D8
 1, 1, 2, 3, 4,
    5, 6, 7, 8
*End Part
*Assembly, name=Assembly
*Instance, name=One, part=CUBE
*End Instance
*Instance, name=Two, part=Cube
 3., 0., 0.
 3., 0., 0., 3., 0., 1., 90.
*End Instance
*Nset, nset=Cold, instance=One, generate
 1, 4, 1
*Elset, elset=Cold, instance=One
 1,
*Elset, elset=_Hot_S2, internal, instance=Two
 1,
*Surface, type=ELEMENT, name=Hot
_Hot_S2, S2
*End Assembly
"""


def rows(table, first=1):
    return "\n".join(", ".join(map(str, (number, *row))) for number, row in enumerate(table.tolist(), first))


def test_an_abaqus_assembly(shared_path):
    path = saved(shared_path, "a.inp", ASSEMBLY.format(nodes=rows(POINTS[:8])))
    sensors = {name: {"mean": "x + 10 * y", "on": name} for name in ("Two", "Cold", "Hot")}
    result = outcome({"mesh": {"file": path, "join": False}, "time": {"end": 1, "steps": 1}, "sensors": sensors})
    assert [result.sensors[name][0] for name in sensors] == pytest.approx([2.5 + 5, 5, 2.5 + 10])


def test_a_calculix_deck_with_an_include(shared_path):
    saved(shared_path, "nodes.msh", "*NODE, NSET=Nall\r\n" + rows(POINTS))
    elements = "".join(
        f"*ELEMENT, TYPE=C3D8R, ELSET={name}\n{rows(CUBES[n : n + 1] + 1, 10 + n)}\n" for n, name in enumerate("AB")
    )
    deck = f"*INCLUDE, INPUT=nodes.msh\n{elements}*NSET, NSET=L\n1, 2,\n3, 4\n*SURFACE, NAME=R\n11, S2\n*STEP\n"
    assert_two_layers(saved(shared_path, "a.inp", deck), "L", "R", "A", "B")


@pytest.mark.parametrize("classic", [True, False])
def test_exodus(shared_path, classic):
    def names(*words):
        return np.array([word.encode() for word in words], "S8").view("S1").reshape(-1, 8)

    numbers = {"eb_prop1": [5, 6], "ss_prop1": [3], "elem_ss1": [2], "side_ss1": [6], "ns_prop1": [4]}
    numbers |= {"node_ns1": [1, 2, 3, 4], "connect1": CUBES[:1] + 1, "connect2": CUBES[1:] + 1}
    arrays = {name: np.array(values, np.int32) for name, values in numbers.items()}
    arrays |= dict(zip(("coordx", "coordy", "coordz"), POINTS.T, strict=True))
    arrays |= {"eb_names": names("soft", ""), "ns_names": names("cold")}

    def write():
        with netcdf_file(shared_path / "a.exo", "w") if classic else h5py.File(shared_path / "a.exo", "w") as file:
            for name, values in arrays.items():
                if classic:
                    for axis, length in enumerate(values.shape):
                        file.createDimension(f"{name}{axis}", length)
                    variable = file.createVariable(name, values.dtype, [f"{name}{a}" for a in range(values.ndim)])
                    variable[:], variable.elem_type = values, "HEX8"
                else:
                    file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("hex8")

    on_root(write)
    assert_two_layers(shared_path / "a.exo", "cold", 3, "soft", "block_6")


@pytest.mark.parametrize("suffix", ["inp", "exo", "vtu", "vtk", "xdmf", "bdf", "med", "unv"])
def test_a_damaged_file_is_named(shared_path, suffix):
    with pytest.raises(InputError, match=r"^mesh\.file: "):
        outcome({"mesh": {"file": saved(shared_path, f"a.{suffix}", "*NODE\n1, 0, oops\n")}})
