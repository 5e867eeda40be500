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


def test_adding_a_term(copy):
    first = "        stated, domain = self._stated, self._domain\n"
    edit(copy, "pde/weak_form.py", first, first + '        yield Term("decay", Formula("", _STATE**3), domain)\n')
    assert_solves_like(copy, {"equation.reaction": "state^3"})


def test_adding_a_control_space(copy):
    """The new space is P0 under another name."""
    (copy / "tao_ocp/control/tiles.py").write_text(
        "from tao_ocp.control.sampled import CellwiseSpace\nclass Tiles(CellwiseSpace): pass\n"
    )
    entry = "from tao_ocp.control.tiles import Tiles\n_FIELD_SPACES = {'tiles': Tiles, "
    edit(copy, "control/__init__.py", "_FIELD_SPACES = {", entry)
    edit(copy, "problem/model.py", "Space = Literal[", "Space = Literal['tiles', ")
    edit(copy, "report/statement.py", "_SPACES = {", "_SPACES = {'tiles': 'in tiles', ")
    (copy / "plate.toml").write_text(PLATE.replace("upper = 3", 'upper = 3, space = "P1"'))
    assert_solves_like(copy, {"control.space": "P0"}, "--set", "control.space=tiles")


def test_adding_a_cost_term(copy):
    """The new term counts the misfit twice."""
    (copy / "tao_ocp/objective/twice.py").write_text("""
from tao_ocp.objective.term import CostTerm, ReducedHessians
class Twice(CostTerm):
    def __init__(self, once): self.name, self.once = once.name, once
    def value(self, levels): return tuple(2 * part for part in self.once.value(levels))
    def stage_gradient(self, step, stage): return 2 * self.once.stage_gradient(step, stage)
    def stage_hessian(self, step, direction): return 2 * self.once.stage_hessian(step, direction)
    def reduced(self, basis):
        once = self.once.reduced(basis)
        return ReducedHessians(stage=lambda step: 2 * once.stage(step))
""")
    choice = "(FinalTracking if cost.at_end else Tracking)(where, cost)"
    wrapped = f"from tao_ocp.objective.twice import Twice\n    return Twice({choice})"
    edit(copy, "objective/tracking.py", f"return {choice}", wrapped)
    assert_solves_like(copy, {"objective.weight": 2}, "--set", "solver.coarse=on")
