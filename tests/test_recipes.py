"""The recipes of docs/architecture.md, followed word for word in a copy of the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from solving import solve, without_mpi

import tao_ocp

PLATE = """
mesh = { box = [[0, 0], [1, 1]], cells = 6 }
time = { end = 1, steps = 4 }
boundary = [{ on = "xmin", value = 0 }]
control = { upper = 3 }
objective = { target = "x * t", alpha = 1e-2 }
"""


@pytest.fixture
def copy(tmp_path):
    package = Path(tao_ocp.__file__).parent
    shutil.copytree(package, tmp_path / "tao_ocp", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "plate.toml").write_text(PLATE)
    return tmp_path


def edit(copy, name, old, new):
    path = copy / "tao_ocp" / name
    assert path.read_text().count(old) == 1
    path.write_text(path.read_text().replace(old, new))


def assert_solves_like(copy, settings, *words):
    command = [sys.executable, "-m", "tao_ocp", "solve", "plate.toml", "-o", "out", *words]
    done = subprocess.run(command, cwd=copy, env=without_mpi(), capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    expected = solve(str(copy / "plate.toml"), settings)["objective"]
    assert json.loads((copy / "out/summary.json").read_text())["objective"] == pytest.approx(expected, rel=1e-7)
    assert expected != pytest.approx(solve(str(copy / "plate.toml"))["objective"], rel=1e-4)


@pytest.mark.slow
def test_adding_a_term(copy):
    first = "        stated, domain = self._stated, self._domain\n"
    edit(copy, "pde/weak_form.py", first, first + '        yield Term("decay", Formula("", _STATE**3), domain)\n')
    assert_solves_like(copy, {"equation.reaction": "state^3"})


@pytest.mark.slow
def test_adding_a_space_for_fields(copy):
    """The new space is P0 under another name."""
    table = "SPACES: dict[str, Any] = {"
    edit(copy, "fem/field_spaces.py", table, f"class Tiles(CellwiseSpace): pass\n{table}'tiles': Tiles, ")
    edit(copy, "problem/model.py", "Space = Literal[", "Space = Literal['tiles', ")
    edit(copy, "report/statement.py", "_SPACES = {", "_SPACES = {'tiles': 'in tiles', ")
    (copy / "plate.toml").write_text(PLATE.replace("upper = 3", 'upper = 3, space = "P1"'))
    assert_solves_like(copy, {"control.space": "P0"}, "--set", "control.space=tiles")


@pytest.mark.slow
def test_adding_a_cost_term(copy):
    """The new key is a weight on the control's fourth power."""

    def insert(name, before, new):
        edit(copy, name, before, new + before)

    insert("problem/schema.py", "    sparsity: Number", '    quartic: Number = _key("The weight on u^4", 0)\n')
    insert("problem/shorthand_model.py", "    sparsity: float", "    quartic: float = 0.0\n")
    section = "problem/sections/objective.py"
    insert(section, "    sparsity: float", "    quartic: float\n")
    insert(section, "sparsity=scope.", 'quartic=scope.positive("objective.quartic", table.quartic, or_zero=True), ')
    insert(section, "sparsity=self.sparsity", "quartic=self.quartic, ")
    cost = """\
    if control.quartic:
        price = Formula("objective.quartic", control.quartic * value**4 * _STEP)
        yield Cost(unknown.key, "quartic", price, unknown.on, "total", control.quartic)
"""
    insert("problem/shorthand.py", "    if control.sparsity:", cost)
    stated = {"cost": [{"of": "0.01 * control^4", "on": "domain"}]}
    assert_solves_like(copy, stated, "--set", "objective.quartic=0.01", "--set", "solver.coarse=on")
