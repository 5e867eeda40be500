import pytest
from mesh_tools import GEOMETRIES, build, write

from tao_ocp.errors import InputError
from tao_ocp.mesh.script_guard import refuse_commands

HEXAGON = (GEOMETRIES / "hexagon.geo").read_text()
TOUCH = 'SystemCall "touch marker";\n'


@pytest.mark.parametrize(
    "command",
    [
        TOUCH,
        'System "touch marker";',
        'NonBlockingSystemCall "touch marker";',
        'OnelabRun("client", "touch marker");',
        "Field[1] = ExternalProcess;",
        'Mesh 2; Save "marker.msh";',
        'Print "marker.png";',
        'CreateDir "marker";',
        'DeleteFile "marker";',
        'Printf("%g", Sqrt(2)) > "marker";',
        'Printf("a)") /* append */ >> "marker";',
        'General.LogFileName = "marker";',
        'Include StrCat("other", ".geo");',
        'Merge "solver.py";',
        'StringToName["SystemCall"] "touch marker";',
        'address = "a//b"; ' + TOUCH,
        'If (0) text = "EndIf Save name; //"; EndIf',
    ],
)
def test_commands_are_refused_with_their_line(tmp_path, command):
    with pytest.raises(InputError, match=r"part\.geo, line 2: .*\n.*--allow-geo-commands"):
        build(file=write(tmp_path, "part.geo", f"// first\n{command}\n{HEXAGON}"))
    assert [file.name for file in tmp_path.iterdir()] == ["part.geo"]


@pytest.mark.parametrize(
    "files",
    [
        {"part.geo": 'Include "middle.txt";', "middle.txt": 'Merge "last.geo";', "last.geo": TOUCH},
        {"part.geo": HEXAGON, "part.geo.opt": TOUCH},
        {"part.step": "", "part.step.opt": TOUCH},
        {"part.geo": 'Merge "script.msh";', "script.msh": TOUCH},
        {"part.msh": TOUCH},
    ],
    ids=lambda files: list(files)[-1],
)
def test_commands_in_other_files_are_refused(tmp_path, files):
    paths = [write(tmp_path, name, text) for name, text in files.items()]
    with pytest.raises(InputError, match=f"{paths[-1].name}, line 1: SystemCall"):
        build(file=paths[0])
    assert not (tmp_path / "marker").exists()


def test_harmless_mentions_pass(tmp_path):
    script = """
        // Save "part.msh";
        /* SystemCall "ls"; */
        Physical Curve("Cooling System") = {1};
        Print.Width = 800; SaveTime = 1;
        Printf("%g", 2 > 1);
        Include "part.geo";
    """
    refuse_commands(write(tmp_path, "part.geo", script), "mesh.file")
    with pytest.raises(InputError, match="line 2: Save"):
        refuse_commands(write(tmp_path, "part.geo", script.replace("//", "")), "mesh.file")


def test_commands_run_when_allowed(tmp_path):
    build(file=write(tmp_path, "part.geo", TOUCH + HEXAGON), allow_commands=True)
    assert (tmp_path / "marker").exists()
