"""Problem files, settings and documents: what they resolve to, and every way of being wrong."""

import math
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, build_problem, examples, parse_value, read_problem

BASE = {
    "parameters": {"k": 2},
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 4},
    "time": {"end": 2, "steps": 4},
    "boundary": [{"on": "xmin", "value": 0}],
    "objective": {"target": "k * x", "alpha": 0.1},
}
ACCENTED = """title = "Four à recuire <b>"
[parameters]
"température" = 3
[mesh]
file = "pièces finies/une pièce.msh"
[equation]
source = "2 * température"
"""


def faults_of(settings):
    with pytest.raises(InputError) as caught:
        build_problem(BASE, settings)
    return caught.value.faults


@pytest.mark.parametrize("name", examples())
def test_examples_load_and_survive_being_written_out(name):
    problem = read_problem(name)
    again = build_problem(tomllib.loads(problem.to_toml()))
    assert not problem.warnings
    for part in ("title", "mesh", "equation", "boundaries", "control", "targets", "exact", "corridor", "sensors"):
        # Data that are read twice are two objects.
        form = repr if {"data", "cases"} & problem.document.keys() else lambda entry: entry
        assert form(getattr(again, part)) == form(getattr(problem, part))


def test_defaults():
    problem = build_problem(BASE, name="plate")
    control, solver = problem.shorthand.control, problem.solver
    assert (problem.title, problem.mesh.cells, problem.time.scheme) == ("plate", (4, 4), "dg0")
    assert problem.time.points.tolist() == [0, 0.5, 1, 1.5, 2]
    assert (control.space, control.on, control.lower.expr.constant) == ("P0", ("domain",), -math.inf)
    assert solver.method == "auto"
    assert problem.with_settings({"objective": None}).shorthand.control is None


def test_settings():
    settings = [
        "mesh.cells=[2, '2^k']",
        "parameters.k = 3",
        "boundary[0].on=[1, 'top']",
        "boundary.1={on = 'xmax', flux = '-state'}",
        "control.space=P1",
        "objective.final_target=3 * t",
        "solver.petsc.-tao_monitor=true",
        "solver.petsc.ksp_rtol=1e-3",
        "solver.memory=1.5 GB",
    ]
    problem = build_problem(BASE, settings)
    assert (problem.mesh.cells, problem.shorthand.control.space) == ((2, 8), "P1")
    assert problem.boundaries[0].on == ("1", "top")
    assert problem.boundaries[1].flux.key == "boundary[1].flux"
    assert problem.targets[-1].target.expr.constant == 6
    assert problem.solver.petsc == {"tao_monitor": "", "ksp_rtol": "0.001"}
    assert problem.solver.memory == 1_500_000_000
    assert BASE["mesh"]["cells"] == 4 and len(BASE["boundary"]) == 1


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 1e-3), ("P1", "P1"), ("2^-5", "2^-5"), ("[1, 2]", [1, 2]), ("1000-10-10", "1000-10-10")],
)
def test_parse_value(text, value):
    assert parse_value(text) == value


ACTUATOR = {"name": "a"}
CHAIN = {"k": 1, "p0": "x"} | {f"p{i + 1}": f"sin(p{i})" for i in range(120)}
FAULTS = [
    ({"mesh.refin": 1}, "mesh.refin", "did you mean 'refine'"),
    ({"control.alpha": 1}, "control.alpha", "belongs in [objective]"),
    ({"data.a": {"colum": "T"}}, "data.a.colum", "did you mean 'column'"),
    ({"mesh": None}, "mesh", "is missing"),
    ({"mesh": 3}, "mesh", "must be a table"),
    ({"mesh.cells": 2.5}, "mesh.cells", "whole number"),
    ({"mesh.cells": [1, 2, 3]}, "mesh.cells", "2 axes"),
    ({"mesh.box": [[0, 0], [1, 0]]}, "mesh.box", "no extent in y"),
    ({"mesh.size": 0.1}, "mesh.size", "mesh.cells instead"),
    ({"mesh.file": "a.msh"}, "mesh.file", "beside mesh.box"),
    ({"mesh": {"file": "absent.msh"}}, "mesh.file", "no file"),
    ({"mesh": {"vertices": [[0, 0], [1, 1], [2, 2]], "size": 1}}, "mesh.vertices", "no area"),
    ({"mesh": {"ball": {"center": [0, 0]}, "size": 1}}, "mesh.ball.radius", "is missing"),
    ({"time.steps": 10**9}, "time.steps", "1,000,000"),
    ({"time.scheme": "crank-nicholson"}, "time.scheme", "did you mean 'crank-nicolson'"),
    ({"time": {"points": [0, 1, 1]}}, "time.points[2]", "must increase"),
    ({"time": None, "equation.source": "t"}, "equation.source", "steady"),
    ({"equation.initial": "state"}, "equation.initial", "cannot depend on state"),
    ({"equation.source": "x + sqrt(-k)"}, "equation.source", "NaN"),
    ({"equation.source": math.inf}, "equation.source", "infinite"),
    ({"equation.source": True}, "equation.source", "not true"),
    ({"equation.source": {"steel": "kk"}}, "equation.source.steel", "did you mean 'k'"),
    ({"equation.reaction": lambda state: state}, "equation.reaction", "must be a formula"),
    ({"equation.diffusion": "-k"}, "equation.diffusion", "positive"),
    ({"equation.diffusion": [1, 2]}, "equation.diffusion", "2 by 2"),
    ({"equation.convection": [1, 2, 3]}, "equation.convection", "list of 2"),
    ({"boundary": {"on": "xmin", "value": 0}}, "boundary", "[[boundary]]"),
    ({"boundary.0.flux": 1}, "boundary[0]", "both"),
    ({"boundary.0.on": 1.5}, "boundary[0].on", "not a group"),
    ({"boundary.5.value": 1}, "--set boundary.5.value", "count from 0"),
    ({"control": {"lower": 2, "upper": 1}}, "control.lower", "above control.upper"),
    ({"control": {"constant_in_time": True, "upper": "t"}}, "control.upper", "cannot depend on t"),
    ({"control": {"actuators": [ACTUATOR], "upper": 1}}, "control.upper", "each actuator"),
    ({"control": {"actuators": [ACTUATOR], "gain": "x"}}, "control.gain", "formula of t"),
    ({"control.actuators": [ACTUATOR] * 2}, "control.actuators[1].name", "also the name"),
    ({"control.actuators": [ACTUATOR] * 1001}, "control.actuators", "limit is 1000"),
    ({"control.actuators": [ACTUATOR], "exact.control": [1, 2]}, "exact.control", "2 entries"),
    ({"objective.alpha": -1}, "objective.alpha", "positive"),
    ({"objective.alpha": "x"}, "objective.alpha", "one number"),
    ({"state_bounds.on": "xmin"}, "state_bounds", "neither"),
    ({"solver.memory": "2 GX"}, "solver.memory", "500 MB"),
    ({"parameters": {"k": "j", "j": 1}}, "parameters.k", "only those above"),
    ({"parameters.k": "1 +"}, "parameters.k", "not a complete formula"),
    ({"parameters.x": 1}, "parameters.x", "already has a meaning"),
    ({"parameters.kk": 1}, "--set parameters.kk", "did you mean 'k'"),
    (["mesh.cells"], "--set mesh.cells", "no value"),
]


@pytest.mark.parametrize(("settings", "key", "message"), FAULTS, ids=[case[1] for case in FAULTS])
def test_one_mistake_gives_one_fault(settings, key, message):
    (fault,) = faults_of(settings)
    assert fault.key == key
    assert fault.hint and message in str(fault)


def test_parameters_nest_only_so_deep():
    with pytest.raises(InputError, match=r"^parameters\.p100: .* 100 deep\n[^\n]*$"):
        build_problem(BASE | {"parameters": CHAIN})


def test_all_faults_come_at_once():
    settings = {"titel": "a", "time.scheme": 1, "boundary.0.value": "2x", "objective.alpha": None}
    keys = {fault.key for fault in faults_of(settings)}
    assert keys == {"titel", "time.scheme", "boundary[0].value", "objective.alpha"}


def test_a_weight_without_its_target_warns():
    (warning,) = build_problem(BASE, {"objective.final_weight": 2}).warnings
    assert warning.key == "objective.final_weight"


def test_python_values_stand_for_toml_ones():
    settings = {
        "mesh": {"box": np.array([[1, 1], [0, 0]]), "cells": (np.int64(2), 3)},
        "equation.source": lambda x, t: x + t,
    }
    problem = build_problem(BASE, settings)
    assert (problem.mesh.box, problem.mesh.cells) == (((0, 0), (1, 1)), (2, 3))
    assert Evaluator(problem.equation.source.expr, np.ones((2, 1)))(2.0) == 3
    assert "Python function" in tomllib.loads(problem.to_toml())["equation"]["source"]


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("utf-32", "\n")],
)
def test_files_as_people_save_them(tmp_path, monkeypatch, encoding, newline):
    mesh = tmp_path / "pièces finies" / "une pièce.msh"
    mesh.parent.mkdir()
    mesh.touch()
    (tmp_path / "mon four.toml").write_text(ACCENTED, encoding, newline=newline)
    monkeypatch.chdir(tmp_path)
    problem = read_problem("mon four.toml")
    assert (problem.title, problem.name) == ("Four à recuire <b>", "mon four")
    assert problem.equation.source.expr.constant == 6
    assert build_problem(tomllib.loads(problem.to_toml()), directory="/").mesh.file == mesh.resolve()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ACCENTED.encode("cp1252"), "line 1 has the byte 0xe0"),
        ("\ntitle = “Oven”".encode(), "typographic quote"),
        ("[control]\nlower = −1".encode(), "typographic minus"),
        (b"[time]\nend = 0,5", "decimals with a point"),
        (b"[equation]\nsource = 2 * x", "need quotes"),
        (b'[mesh]\nfile = "C:\\meshes\\a.msh"', "backslash"),
        (b"[time]\n[time]\n", "only once"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * 1_000_001, "limit of 1 MB"),
    ],
    ids=range(9),
)
def test_unreadable_files_are_explained(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_problem(tmp_path / "a.toml")


def test_example_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("poisson").mkdir()
    assert read_problem("poisson").name == "poisson"
    with pytest.raises(InputError, match="did you mean 'poisson'"):
        read_problem("poison")


def test_loading_imports_nothing_slow():
    code = "import sys, tao_ocp.problem as p; p.read_problem('heat-smooth'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pydantic" in modules
    assert not {"sympy", "scipy", "petsc4py", "mpi4py"} & set(modules)


def test_the_stored_text_keeps_the_order_of_parameters_and_groups():
    document = {
        "parameters": {"k": {"domain": 2.0}, "half": "k / 2"},
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 2},
        "equation": {"diffusion": {"chip": {"domain": "half"}, "domain": 100}},
    }
    stored = tomllib.loads(build_problem(document).to_toml())
    assert list(stored["parameters"]) == ["k", "half"]
    assert list(stored["equation"]["diffusion"]) == ["chip", "domain"]
