"""When the page is written, and what happens if it cannot be."""

import json
import shutil
import subprocess
import sys
import time

import pytest
from mpi4py import MPI
from solving import sized, solve, tao_ocp

from tao_ocp.cli.report import report_on_root
from tao_ocp.errors import InputError, OutputError
from tao_ocp.report import page, write_report
from tao_ocp.runs.listener import Listener

SMALL = ("--set", "mesh.cells=4", "--set", "time.steps=2")


@pytest.fixture
def folder(shared_path):
    solve("one-actuator", sized(4, 2), folder=shared_path / "result")
    return shared_path / "result"


@pytest.mark.slow
def test_solve_writes_the_page_on_two_ranks_even_if_unconverged(tmp_path):
    done = tao_ocp("solve", "bench-heat", *SMALL, "--set=solver.max_iterations=1", "-o", "out", cwd=tmp_path, ranks=2)
    assert done.returncode == 3, done.stderr
    assert "report.html: open it in a browser" in done.stdout
    assert "Not converged" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_the_page_is_made_later_from_the_folder_alone_without_petsc(tmp_path):
    (tmp_path / "heat.csv").write_text("t,power\n0,0\n1,5\n")
    (tmp_path / "p.toml").write_text(
        'data.power = { file = "heat.csv" }\nmesh.box = [[0, 0], [1, 1]]\ntime.end = 1\nequation.source = "power"\n'
    )
    assert tao_ocp("simulate", "p.toml", *SMALL, "--no-report", "-o", "out", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "out/report.html").exists()
    for name in ("heat.csv", "p.toml"):
        (tmp_path / name).unlink()
    (tmp_path / "out").rename(tmp_path / "moved")
    program = "import sys; sys.modules.update(petsc4py=None, mpi4py=None, matplotlib=None); import tao_ocp.__main__"
    done = subprocess.run([sys.executable, "-c", program, "report", "moved"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "from heat.csv" in (tmp_path / "moved/report.html").read_text()


@pytest.mark.slow
def test_a_failing_page_is_a_warning(tmp_path):
    script = tmp_path / "broken.py"
    script.write_text("import sys\nsys.modules['jinja2'] = None\nimport tao_ocp.__main__\n")
    done = tao_ocp("simulate", "one-actuator", *SMALL, "-o", "out", cwd=tmp_path, ranks=2, script=script)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("warning: report.html: was not written") == 1 and "tao-ocp report out" in done.stderr
    assert (tmp_path / "out/summary.json").exists() and "report.html" not in done.stdout


@pytest.mark.mpi
@pytest.mark.slow
def test_the_other_ranks_sleep_until_the_page_is_there(folder, monkeypatch):
    monkeypatch.setattr("tao_ocp.report.write_report", lambda folder: (time.sleep(0.5), write_report(folder)))
    started = time.process_time()
    report_on_root(folder, MPI.COMM_WORLD, Listener())
    assert (folder / "report.html").exists()
    assert MPI.COMM_WORLD.rank == 0 or time.process_time() - started < 0.1


def test_a_folder_with_no_result_or_a_damaged_one(folder):
    with pytest.raises(InputError, match="holds no result"):
        write_report(folder.parent)
    before = write_report(folder).read_text()
    (folder / "summary.json").write_text(json.dumps({"format": 1}))
    with pytest.raises(OutputError, match="is damaged"):
        write_report(folder)
    assert (folder / "report.html").read_text() == before


def test_a_full_disk_leaves_the_old_page_and_no_litter(folder, monkeypatch):
    (folder / "report.html").write_text("old")
    files = set(folder.iterdir())

    def refuse(path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(page, "flush", refuse)
    with pytest.raises(OutputError, match="No space left"):
        write_report(folder)
    assert (folder / "report.html").read_text() == "old" and set(folder.iterdir()) == files


def test_a_page_never_lands_beside_a_newer_result(folder, monkeypatch):
    def replace_result(_):
        shutil.copy(folder / "fields.vtkhdf", folder / "new")
        (folder / "new").replace(folder / "fields.vtkhdf")

    monkeypatch.setattr(page, "flush", replace_result)
    with pytest.raises(OutputError, match="another run replaced"):
        write_report(folder)
    assert not (folder / "report.html").exists()
