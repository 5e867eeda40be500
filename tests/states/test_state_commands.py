"""The commands on a closed loop."""

from pathlib import Path

import pytest
from solving import tao_ocp

PI_LOOP = Path(__file__).parent / "problems/pi-loop.toml"


@pytest.mark.slow
def test_a_closed_loop_is_checked_and_reported(tmp_path):
    for command in ("check", "simulate"):
        done = tao_ocp(command, PI_LOOP, "--set", "time.steps=40", cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
    assert "Controller “power”" in (tmp_path / "pi-loop-simulation/report.html").read_text()
