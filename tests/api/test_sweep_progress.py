"""The progress of long sweeps, on a terminal and in a log."""

import itertools
import os
import pty
import re
import subprocess
import termios

import pytest
from solving import command

from tao_ocp.cli.progress import SweepProgress


def shown(capsys, columns, seconds_a_step, steps=100):
    progress = SweepProgress(columns, itertools.count(0, seconds_a_step).__next__)
    for sweep in ("state", "adjoint"):
        for done in range(1, steps + 1):
            progress.step(sweep, done, steps)
    progress.clear()
    return capsys.readouterr().out


@pytest.mark.parametrize("columns", [80, None])
def test_short_sweeps_show_nothing(capsys, columns):
    assert shown(capsys, columns, 0.001) == ""


@pytest.mark.parametrize("columns", [80, 30])
def test_a_terminal_gets_a_bar_that_fits_and_is_erased(capsys, monkeypatch, columns):
    monkeypatch.setenv("TERM", "xterm")
    text = shown(capsys, columns, 0.5)
    frames = re.split(r"[\r\n]", re.sub(r"\x1b\[[?\d;]*[A-Za-z]", "", text))
    assert any(re.fullmatch(r"  sweep 2 \(adjoint\) +━.* step 26/100, 37 s left", f) for f in frames) or columns < 80
    assert max(map(len, frames)) <= columns
    assert text.endswith("\x1b[2K")


def test_a_short_sweep_among_many_promises_no_end(capsys):
    progress = SweepProgress(None, itertools.count(0, 0.01).__next__)
    for done in list(range(1, 11)) * 400:
        progress.step("tangent", done, 10)
    assert re.fullmatch(r"  sweep \d+ \(tangent\): step \d+/10\n", capsys.readouterr().out)


def test_a_log_gets_few_plain_lines(capsys):
    lines = shown(capsys, None, 3).split("\n")
    assert lines[0] == "  sweep 1 (state): step 10/100, 4 min left"
    assert len(lines) == 21
    assert all(line.isprintable() for line in lines)


@pytest.mark.skipif(not os.path.exists("/proc/self"), reason="the launcher is found through /proc")
@pytest.mark.parametrize("launched", [False, True])
def test_a_terminal_is_told_from_a_log_also_under_a_launcher(tmp_path, launched):
    script = tmp_path / "script.py"
    script.write_text("from tao_ocp.cli.progress import *\nPath('columns').write_text(str(terminal_columns()))")
    words = command(script=script)[0 if launched else -2 :]
    environment = {name: value for name, value in os.environ.items() if "_RANK" not in name} | {"TERM": "xterm"}
    master, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 97))
    with open(master), open(terminal) as screen, (tmp_path / "log").open("w") as log:
        for output, expected in ((screen, "97"), (log, "None")):
            subprocess.run(words, cwd=tmp_path, env=environment, stdin=subprocess.DEVNULL, stdout=output, check=True)
            assert (tmp_path / "columns").read_text() == expected
