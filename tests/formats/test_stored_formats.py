"""What an earlier release stored still opens. The folders beside this file are never written again."""

import json
import shutil
from pathlib import Path

import pytest
from solving import tao_ocp as program

import tao_ocp

STORED = Path(__file__).parent / "1"


def test_a_result_opens_whole(tmp_path):
    folder = shutil.copytree(STORED / "result", tmp_path / "result")
    with tao_ocp.Result(folder) as result:
        assert set(result.fields) == {"state", "adjoint", "control", "target", "multiplier", "state_active"}
        assert result.field("state").max() == pytest.approx(0.7 + result.summary["violation"])
        assert result.history["objective"][-1] == result.objective
        assert result.actuators["heater"].shape == (2,)
    assert "A result and a checkpoint in format 1" in tao_ocp.write_report(folder).read_text()


def test_an_iterate_resumes(tmp_path):
    shutil.copy(STORED / "result" / "iterate.h5", tmp_path / "checkpoint.h5")
    done = program("solve", STORED / "heater.toml", "-o", ".", "--resume", "--no-report", cwd=tmp_path)
    assert "resuming from" in done.stdout, done.stderr
    stored, resumed = (json.loads((path / "summary.json").read_text()) for path in (STORED / "result", tmp_path))
    assert resumed["objective"] == pytest.approx(stored["objective"], rel=1e-8)
