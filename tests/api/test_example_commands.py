"""`tao-ocp examples` and `tao-ocp schema`."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import tao_ocp
from tao_ocp import problem
from tao_ocp.cli.main import app

PLATE = """# Keep this comment.
[mesh]
file = "../shapes/plate.geo"
size = 0.5
[data]
heat = { file = 'data/heat.csv', column = "q" }
[equation]
reaction = "state"
source = "heat"
"""


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def bundle(tmp_path, monkeypatch):
    """An example whose files lie in several folders."""
    for name, text in {
        "examples/plate.toml": PLATE,
        "examples/data/heat.csv": "x,q\n0,3\n1,3\n",
        "shapes/plate.geo": '// Merge "nothing.geo";\nInclude "parts/square.geo";\n',
        "shapes/parts/square.geo": 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\n',
    }.items():
        (tmp_path / "bundle" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "bundle" / name).write_text(text)
    monkeypatch.setattr(problem, "examples", lambda: {"plate": tmp_path / "bundle/examples/plate.toml"})
    return tmp_path / "bundle"


@pytest.mark.slow
def test_every_example_is_listed_with_its_title_and_its_copy_loads(tmp_path):
    listed = dict(line.split(maxsplit=1) for line in printed("examples").split("\n\n")[0].splitlines())
    assert list(listed) == list(problem.examples())
    for name, title in listed.items():
        printed("examples", name, tmp_path)
        copy = problem.read_problem(tmp_path / f"{name}.toml")
        assert copy.title == title
        assert copy.mesh.file is None or copy.mesh.file.parent == tmp_path


def test_a_copy_runs_on_its_own(bundle, tmp_path):
    folder = tmp_path / "my start"
    assert printed("examples", "plate", folder).endswith(f"tao-ocp simulate '{folder}/plate.toml'\n")
    shutil.rmtree(bundle)
    assert tao_ocp.simulate(folder / "plate.toml").field("state") == pytest.approx(3)
    assert (folder / "plate.toml").read_text().startswith("# Keep this comment.")


def test_nothing_is_overwritten_or_half_copied(bundle, tmp_path):
    (tmp_path / "heat.csv").write_text("mine")
    for arguments, message in [
        (("plate", tmp_path), "heat.csv: exists"),
        (("plate", tmp_path / "heat.csv"), "cannot be written into"),
        (("plat",), "did you mean 'plate'"),
    ]:
        with pytest.raises(tao_ocp.InputError, match=message):
            printed("examples", *arguments)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bundle", "heat.csv"]
    assert (tmp_path / "heat.csv").read_text() == "mine"


def test_the_schema_is_json_with_the_files_tables():
    assert {"mesh", "time", "objective"} < set(json.loads(printed("schema"))["properties"])
