"""The README and the tutorial work as printed, and the manual matches the tree."""

import json
import os
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from solving import tao_ocp

from tao_ocp import load, simulate, solve
from tao_ocp.problem import examples

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_the_readme(tmp_path):
    (tmp_path / "plate.toml").write_text(*blocks("README.md", "toml"))
    first, tests, second = commands("README.md")
    assert tests == ["scripts/test"]
    for program, *arguments in (first, second):
        assert program == "scripts/run"
        assert os.access(ROOT / program, os.X_OK)
        ranks, arguments = (int(arguments[1]), arguments[2:]) if arguments[0] == "-n" else (1, arguments)
        done = tao_ocp(*arguments, cwd=tmp_path, ranks=ranks)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "vacuum-furnace-result" / "report.html").exists()
    assert 0 < summary(tmp_path / "plate-result")["violation"] <= 0.01


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    (tmp_path / "plate.toml").write_text(*blocks("docs/tutorial.md", "toml"), encoding="utf-8")
    printed = ""
    for program, *arguments in commands("docs/tutorial.md"):
        assert program == "tao-ocp"
        done = tao_ocp(*arguments, cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
        printed += done.stdout
    guess, best, looser = (summary(tmp_path / name) for name in ("guess", "best", "looser"))
    assert looser["objective"] < best["objective"] < guess["objective"]
    assert all(line in printed for line in blocks("docs/tutorial.md", "text")[0].splitlines())


@pytest.mark.slow
def test_the_page_on_unknowns(tmp_path):
    (tmp_path / "shaft.toml").write_text(*blocks("docs/unknowns.md", "toml"))
    for _, *arguments in commands("docs/unknowns.md"):
        done = tao_ocp(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    times = [run["objective"] for run in json.loads((tmp_path / "shaft-study/study.json").read_text())["runs"]]
    assert times == sorted(times, reverse=True)
    assert times[2] == pytest.approx(summary(tmp_path / "shaft-result")["unknowns"]["duration"], rel=1e-5)


@pytest.mark.slow
def test_the_page_on_fitting(tmp_path):
    (tmp_path / "recipe.toml").write_text(*blocks("docs/fitting.md", "toml"))
    for _, *arguments in commands("docs/fitting.md"):
        done = tao_ocp(*arguments, cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
    fit, truth = summary(tmp_path / "fit"), {"h": 60, "k_cold": 1.6, "k_warm": 1.3, "k_hot": 1.15}
    assert all(abs(fit["unknowns"][name] - truth[name]) < 3 * fit["fit"]["standard_errors"][name] for name in truth)
    assert summary(tmp_path / "recipe")["constraints"]["cracking"]["active"]


@pytest.mark.slow
def test_the_page_on_states():
    sensors = simulate(tomllib.loads(*blocks("docs/states.md", "toml"))).sensors
    assert sensors["least_cure"][-1] > 0.8 and sensors["core"][-1] == pytest.approx(170, abs=5)


def test_the_gallery_has_every_example():
    shown = re.findall(r"^\| (.*?) \|", (ROOT / "docs/gallery.md").read_text(), re.MULTILINE)
    assert sorted(re.findall(r"`([a-z-]+)`", " ".join(shown))) == sorted(examples())


@pytest.mark.slow
def test_the_page_on_studies(tmp_path):
    done = tao_ocp(*commands("docs/studies.md")[0][1:], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert blocks("docs/studies.md", "text")[0] in done.stdout


@pytest.mark.slow
def test_the_snippets_on_results_accuracy_and_first_guesses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rough = solve(load("heat-smooth", {"mesh.cells": 4, "time.steps": 4}), "heat-smooth-result")
    names = {}
    exec(*blocks("docs/results.md", "python"), names)
    assert names["state"].max(axis=1) == pytest.approx(names["greatest"])

    Path("heat-smooth-result").rename("coarse-result")
    problem = tomllib.loads(Path("coarse-result/problem.toml").read_text())
    for page in ("clusters", "accuracy"):
        for table, keys in tomllib.loads(*blocks(f"docs/{page}.md", "toml")).items():
            problem[table] = problem.get(table, {}) | keys
    refined = solve(problem).summary
    assert refined["converged"] and refined["mesh"]["nodes"] > rough.summary["mesh"]["nodes"]


def test_the_snippets_on_curves_data_and_sensors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("steel.csv").write_text("T,c\n0,1\n1000,2\n")
    Path("log.csv").write_text("t,T\n0,600\n1,900\n")
    Path("ingot.geo").write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Physical Surface("ingot") = {1};')
    body = {"mesh": {"file": "ingot.geo", "size": 0.3}, "time": {"end": 1, "steps": 2}}
    simulate(body | {"equation": {"initial": 700}}, "first-run")
    uses = {"diffusion": "k(state)", "capacity": "c(state)", "initial": "before", "source": "furnace"}
    snippets = tomllib.loads("".join(blocks("docs/problem-file.md", "toml")[1:]))
    sensors = simulate(body | snippets | {"equation": uses}).sensors
    assert sensors["centre"][-1] > 1000 and sensors["molten"][-1] == pytest.approx(1)


@pytest.mark.full
@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/examples/*.md")), ids=lambda page: page.stem)
def test_the_commands_of_a_worked_example(page, tmp_path):
    lines = re.findall(r"^    tao-ocp (.*)", page.read_text(), re.MULTILINE)
    assert lines
    for line in lines:
        done = tao_ocp(*shlex.split(line, comments=True), cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")


def test_the_architecture_page_lists_the_layers_in_order():
    rows = re.findall(r"^\| (`\w+`(?:, `\w+`)*) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    assert [re.findall(r"\w+", row) for row in rows] == [re.findall(r"\w+", layer) for layer in layers]
    present = {path.stem for path in (ROOT / "tao_ocp").iterdir() if path.is_dir() or path.suffix == ".py"}
    assert {name for name in present if not name.startswith("__")} == set(re.findall(r"\w+", " ".join(rows)))


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")], ids=lambda page: page.name)
def test_the_modules_that_a_page_names_exist(page):
    names = re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text())
    assert [name for name in names if not ((ROOT / name).exists() or (ROOT / "tao_ocp" / name).exists())] == []
