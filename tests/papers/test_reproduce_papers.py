"""The script's tables. Its solves are those of the other tests here."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from paper_runs import SERIES

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.slow
def test_tables_set_the_figures_beside_the_expected_ones(tmp_path, monkeypatch):
    import reproduce

    chosen = {name: replace(SERIES[name], quick=2) for name in ("heat-smooth", "square-P0-free")}
    monkeypatch.setattr(reproduce, "SERIES", chosen)
    monkeypatch.setattr("tao_ocp.studies.output.write_study", lambda *_, report: None)
    assert reproduce.reproduce(tmp_path, full=False)
    rows = [line.strip("| ").split(" | ") for line in (tmp_path / "papers.md").read_text().splitlines()]
    state, order, paper, check = map(float, next(row for row in rows if row[:2] == ["8", "8"])[2:6])
    assert (paper, check) == (
        chosen["heat-smooth"].paper["state_max_l2"][1],
        chosen["heat-smooth"].check["state_max_l2"][1],
    )
    assert (state, order) == pytest.approx((check, 1.91), rel=0.01)
    measured = next(row for row in rows if row[0] == "order")[1:]
    assert list(map(float, measured)) == pytest.approx(list(chosen["square-P0-free"].paper_orders.values()), abs=0.15)
    assert ["## Casas, Mateos and Rösch"] in rows


@pytest.mark.full
def test_the_script_prints_every_table(tmp_path):
    done = subprocess.run([ROOT / "scripts" / "reproduce-papers"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, series in SERIES.items():
        assert series.source in done.stdout
        assert series.caption in done.stdout
        assert (tmp_path / "papers-result" / name / "report.html").exists()
