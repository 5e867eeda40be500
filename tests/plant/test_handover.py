"""What a recipe's reader is shown: the terminal's last lines, the report's first screen, and recipe.csv."""

import csv
import html
import json
import re

import pytest
from plant import bar, body
from solving import problem_of, simulate, solve
from solving import tao_ocp as program

from tao_ocp import InputError
from tao_ocp.cli.brief import brief
from tao_ocp.report import write_report
from tao_ocp.results.stored import StoredResult

MARKUP = "=<b>&1"


def lines(folder, document):
    return [" ".join(line.split()) for line in brief(StoredResult(folder), document)]


def first_screen(folder):
    page = write_report(folder).read_text(encoding="utf-8")
    section = page[page.index('<section id="opening">') :].partition("</section>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", section)).split())


def test_the_terminal_and_the_report_say_the_same_in_the_users_units(tmp_path):
    summary = solve(body(6), folder=tmp_path)
    won, _, ramp, soak, _, *limits = lines(tmp_path, body())
    minutes = summary["objective"] / 60
    assert won == f"cycle: {minutes:.5g} min, against 53.333 min at the first guess, which broke the limits."
    assert (ramp, soak) == ("ramp 0 30 20 → 200", f"soak 30 {minutes - 30:.4g} 200")
    prices = {name: record["price"] for name, record in summary["constraints"].items()}
    assert limits[0] == f"hot 190 °C ≥ 190 °C binds 1 K less saves {prices['hot']:.3g} s"
    assert limits[1].startswith("air 200 °C ≤ 200 °C binds at t = 30 to")
    assert limits[2].endswith(f"0.001 K/s more saves {prices['rate'] / 1000:.3g} s") and len(limits) == 3
    screen = first_screen(tmp_path)
    assert all(line in screen for line in (won, ramp, soak, *limits))
    assert all(words in screen for words in ("Temperature over time (°C)", "Recipe (°C)", "time (min)"))
    assert "iteration" not in screen and "sweep" not in screen


def test_a_limit_that_is_passed_comes_first(tmp_path):
    simulate(body(4), folder=tmp_path)
    assert re.fullmatch(r"hot 18\d\.\d+ °C ≥ 190 °C passed by \d\.\d+ K, t = 53.33 min", lines(tmp_path, body())[5])
    assert "1 limit is passed" in first_screen(tmp_path)


def test_names_and_units_stay_text(tmp_path):
    names = ("time.phases.0.name", "unknowns.air.unit", "units.time", "units.state", "cost.0.name", "cost.0.unit")
    simulate(body(2), dict.fromkeys((*names, "constraint.0.name", "constraint.0.unit"), MARKUP), folder=tmp_path)
    assert "<b>&1" not in write_report(tmp_path).read_text(encoding="utf-8")
    assert f"Recipe ({MARKUP})" in first_screen(tmp_path)
    with (tmp_path / "recipe.csv").open(encoding="utf-8") as file:
        header, ramp, _ = csv.reader(file)
    assert (header[1], ramp[0]) == (f"start ({MARKUP})", f"'{MARKUP}")


def test_calm_is_suggested_for_a_zigzag(tmp_path):
    document = bar(cost=[{"of": "(p - 1 - cos(pi * floor(6 * t)))^2 + (q - t)^2"}])
    solve(document, folder=tmp_path)
    assert "solver.calm" in lines(tmp_path, document)[-1] and "solver.calm" in first_screen(tmp_path)
    solve(document, {"cost.0.of": "(p - 1)^2 + (q - t)^2"}, folder=tmp_path)
    assert "solver.calm" not in first_screen(tmp_path)


def test_a_users_own_recipe_file_is_never_replaced(tmp_path):
    own = tmp_path / "recipe.csv"
    own.write_text("t,T\n0,20\n")
    simulate(bar(), folder=tmp_path)
    with pytest.raises(InputError, match=r"recipe\.csv that is not from an earlier run"):
        simulate(body(2), folder=tmp_path)
    assert own.read_text() == "t,T\n0,20\n"
    own.unlink()
    simulate(body(2), folder=tmp_path)
    simulate(bar(), folder=tmp_path)
    assert not own.exists()


@pytest.mark.slow
def test_a_study_moves_a_limit_and_starts_from_the_run_before(tmp_path):
    document = bar(cost=[{"of": "p + q"}], constraint=[{"of": "coldest", "when": "end", "lower": 1}])
    document["constraint"].append({"name": "even", "of": "spread", "upper": 0.4})
    (tmp_path / "bar.toml").write_text(problem_of(document).to_toml(), encoding="utf-8")
    done = program("study", "bar.toml", "--vary", "constraint.1.upper=0.6,0.4", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads((tmp_path / "out/study.json").read_text())["runs"]
    assert runs[1]["objective"] == pytest.approx(solve(document)["objective"], rel=1e-5)
    assert runs[0]["objective"] < runs[1]["objective"] and runs[1]["prices"]["even"] > 0


@pytest.mark.slow
def test_a_study_thickens_a_wall(tmp_path):
    """A flux of 5 through a wall whose conductivity is 2 raises its hot side by 2.5 times the thickness."""
    script = 'SetFactory("OpenCASCADE");\nDefineConstant[ wall = 1 ];\nRectangle(1) = {0, 0, 0, wall, 1};\n'
    (tmp_path / "wall.geo").write_text(script + 'Physical Curve("hot") = {4};\nPhysical Curve("cold") = {2};\n')
    document = {
        "mesh": {"file": str(tmp_path / "wall.geo"), "size": 0.5},
        "equation": {"diffusion": 2},
        "boundary": [{"on": "cold", "value": 0}],
        "heater": [{"on": "hot", "power": 5}],
        "sensors": {"hottest": {"max": "state"}},
        "cost": [{"name": "rise", "of": "hottest"}],
    }
    (tmp_path / "wall.toml").write_text(problem_of(document).to_toml(), encoding="utf-8")
    done = program("study", "wall.toml", "--vary", "mesh.parameters.wall=0.4,2", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads((tmp_path / "out/study.json").read_text())["runs"]
    assert [run["costs"]["rise"] for run in runs] == pytest.approx([1, 5])
    assert not any(run["errors"] for run in runs)
