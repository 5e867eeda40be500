"""Cases and tolerances as users meet them: the commands, the report, and the example."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from solving import command, solve, tao_ocp, without_mpi
from variants import plate, two_loads, wall

from tao_ocp.problem.toml_writer import toml_text
from tao_ocp.report import write_report

ROOT = Path(__file__).parents[2]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_report_has_bands_and_names_the_case_that_sets_each_limit(tmp_path):
    name = "<b>window</b>"
    solve(two_loads(10), {"constraint.0.name": name}, folder=tmp_path)
    page = write_report(tmp_path).read_text()
    assert name not in page
    assert "&lt;b&gt;window&lt;/b&gt;, in heavy</td><td>0.9<" in page
    assert "&lt;b&gt;window&lt;/b&gt;, in light</td><td>1.1<" in page
    section = page.partition('<section id="cases">')[2].partition("</section>")[0]
    assert section.count('class="band whole"') == 2
    assert re.findall(r'href="(.*?)"', section) == ["cases/light/report.html", "cases/heavy/report.html"]


def test_the_report_prices_robustness_and_ranks_the_parameters(tmp_path):
    solve(wall(), folder=tmp_path)
    page = write_report(tmp_path).read_text()
    assert "It costs 7778, or 46.7%" in page.replace(",778", "778")
    section = page.partition('<section id="tolerances">')[2].partition("</section>")[0]
    assert re.findall(r'text-anchor="end">([hk])<', section) == ["h", "k"]
    assert "h = 100, k = 8" in section


@pytest.mark.slow
def test_verify_says_that_a_nominal_recipe_does_not_hold(tmp_path):
    solve(wall(tolerances={}), folder=tmp_path / "wall")
    done = tao_ocp("verify", "wall", "--set", "tolerances.h=[100, 400]", "--set", "tolerances.k=[8, 12]", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (3, "")
    assert "cap passes its upper bound by 87.5 at h = 100, k = 8" in done.stdout
    assert "What matters most: h," in done.stdout
    assert "but not throughout the tolerances" in (tmp_path / "wall" / "report.html").read_text()


@pytest.mark.slow
def test_check_finds_a_fault_in_a_later_case(tmp_path):
    (tmp_path / "loads.toml").write_text(toml_text(two_loads(10)))
    assert tao_ocp("check", "loads.toml", "--no-picture", "--no-taylor", cwd=tmp_path, ranks=2).returncode == 0
    done = tao_ocp("check", "loads.toml", "--set", "cases.heavy.sensors.load.on=nowhere", cwd=tmp_path)
    assert done.returncode == 2
    assert "cases.heavy.sensors.load.on" in done.stderr


@pytest.mark.slow
def test_a_job_has_a_rank_for_each_case_and_memory_for_those_that_share_one(tmp_path):
    large = two_loads(mesh={"box": [[0, 0], [1, 1]], "cells": 700})
    (tmp_path / "loads.toml").write_text(toml_text(large))
    (tmp_path / "one.toml").write_text(toml_text(large | {"cases": {}}))
    runs = [
        tao_ocp("job", *words, cwd=tmp_path) for words in (["one.toml"], ["loads.toml"], ["loads.toml", "--ranks=1"])
    ]
    alone, apart, together = (int(re.search(r"may need ([\d,]+)", run.stderr)[1].replace(",", "")) for run in runs)
    assert "--ntasks=2" in runs[1].stdout
    assert apart == alone
    assert 1.5 * alone < together < 2 * alone


@pytest.mark.full
def test_a_run_that_is_killed_among_its_corners_resumes_on_other_ranks_to_the_same_answer(tmp_path):
    (tmp_path / "plate.toml").write_text(toml_text(plate(4, 6)))
    words = command("solve", "plate.toml", "--checkpoint-every", "0.001s", "--no-report")
    words = words[words.index(sys.executable) :]
    with subprocess.Popen(words, cwd=tmp_path, env=without_mpi(), stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if "corner-2" in line)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    done = tao_ocp("solve", "plate.toml", "--resume", "--no-report", cwd=tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "resuming from" in done.stdout
    assert "adding the case corner-1" not in done.stdout
    resumed = summary_in(tmp_path / "plate-result")
    whole = solve(plate(4, 6))
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-6)
    assert resumed["unknowns"]["p"] == pytest.approx(whole["unknowns"]["p"], rel=1e-3, abs=1)
    assert resumed["tolerances"]["nominal_objective"] == pytest.approx(whole["tolerances"]["nominal_objective"])


@pytest.mark.full
def test_the_page_goes_from_two_logs_to_a_recipe_that_holds_for_the_true_oven(tmp_path):
    (block,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/cases.md").read_text(), re.DOTALL)
    for line in block.splitlines():
        done = tao_ocp(*shlex.split(line)[1:], cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
    fit = summary_in(tmp_path / "fit")
    truth = {"h": 25, "emissivity": 0.7, "k": 1.4}
    assert all(abs(fit["unknowns"][name] - truth[name]) < 2 * fit["fit"]["standard_errors"][name] for name in truth)
    recipe = summary_in(tmp_path / "recipe")
    assert recipe["objective"] > recipe["tolerances"]["nominal_objective"]
    settings = [f"--set=parameters.{name}={value}" for name, value in truth.items()] + ["--set=tolerances={}"]
    settings += [f"--set=unknowns.{name}.initial={values}" for name, values in recipe["unknowns"].items()]
    assert tao_ocp("simulate", "oven-recipe.toml", "-o", "true", *settings, cwd=tmp_path).returncode == 0
    assert summary_in(tmp_path / "true")["violation"] == 0
