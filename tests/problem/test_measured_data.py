"""[data]: CSV files in the forms that people have, and earlier results."""

import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem import Evaluator, build_problem, has_gradient, step_values

DOCUMENT = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 2},
    "time": {"end": 2, "steps": 2},
    "equation": {"source": "measured"},
}


@pytest.fixture
def load(tmp_path):
    def source(content, **entry):
        (tmp_path / "a b.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        settings = {"data.measured": {"file": "a b.csv", **entry}}
        return build_problem(DOCUMENT, settings, directory=tmp_path).equation.source.expr

    return source


def as_csv(header, *columns):
    return "\n".join([header, *(",".join(map(repr, row)) for row in np.column_stack(columns).tolist())])


FORMS = {
    "clean": "t,Temp\n0,-1.5\n0.5,1250.25\n2,20\n",
    "semicolons": "t;Temp\n0;-1,5\n0,5;1250,25\n2;20\n",
    "thousands": "t;Temp\n0;-1,5\n0,5;1.250,25\n2;20\n",
    "quoted commas": 't,Temp\n0,"-1,5"\n"0,5","1 250,25"\n2,20\n',
    "tabs": "t\tTemp\r\n0\t−1.5\r\n.5\t1.25025D+03\r\n2\t+20\r\n".encode("utf-16"),
    "blanks": "# t [s]  Temp [K]\n 0   -1.5\n 0.5  1250.25\n 2  20\n",
    "capitals": "T,TEMP\n0,-1.5\n0.5,1250.25\n2,20",
    "title": "\ufeffsep=;\nOven 3, run 7\ntime;12:00\n\nTime;Temp\n0;-1.5\n0.5;1250.25\n2;20\n",
    "units": "t (s),Temp [°C]\n0,-1.5\n0.5,1250.25\n2,20\n".encode("cp1252"),
    "row of units": "t,Temp\ns,K\n0,-1.5\n0.5,1250.25\n2,20\n",
    "gaps": "t , Temp,,\n\n0, -1.5,,\n,,,\n# pause\n0.5 ,1250.25\nt,Temp\n2,20\n\n",
    "unsorted": ",Temp,note,t\n0,20,,2\n1,-1.5,cold,0\n2,1250.25,,0.5\n3,20,again,2\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(load, form):
    series = Evaluator(load(FORMS[form], column="Temp"), ())
    assert [series(t) for t in (0, 0.25, 0.5, 2)] == [-1.5, 624.375, 1250.25, 20]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("0,1\n2,3", "no header"),
        ("t,v\n0,1\n1.5,3", "cover t = 0 to 1.5, but equation.source needs t = 0 to 2"),
        ("t,v\n0,1,5\n2,3,5", "line 2: there are 3 values"),
        ("x,v\n0,1\n1,\n2,3", "line 3: column 'v' has no value"),
        ("t,v\nn/a,7\n0,1\n2,3", "line 2: 'n/a' in column 't' is not a number"),
        ("t,v\n0,1\n#DIV/0!,5\n2,3", "line 3: '#DIV/0!'"),
        ("t,v\n0,1\n2,nan", "line 3: column 'v' has no value at t = 2"),
        ("t;v\n0;1.5\n2;2,5", "line 3: '2,5' has a decimal comma"),
        ("t;v\n0;1.250\n2;3", "line 2: 1.250 may mean 1.250 or 1250"),
        ("t\tv\n0\t1,250\n2\t3", "line 2: 1,250 may mean"),
        ("t,v\n0,1\n2,3\n0,2", "line 4: t = 0 already has another value, on line 2"),
        ("t,v,w\n0,1,1\n2,3,3", "several columns"),
        ("T,T\n0,1\n2,3", "two columns called T"),
        ("t,x,v\n0,0,1\n0,1,1\n2,0,1", "no value for x = 1 at t = 2"),
        ("start,end,v\n0,1,5\n1.5,2,6", "line 3: the step starts at 1.5"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(load, content, message):
    with pytest.raises(InputError) as caught:
        load(content)
    (fault,) = caught.value.faults
    assert fault.key == "data.measured" and message in str(fault)


def test_the_decimal_mark_can_be_stated(load):
    values = [Evaluator(load("t;v\n0;1.250\n2;3", decimal=mark), ())(0) for mark in ".,"]
    assert values == [1.25, 1250]


def test_capital_t_is_a_temperature_beside_other_arguments(load):
    assert Evaluator(load("T,t\n5,0\n7,2"), ())(1) == 6
    assert load("x,T,p\n0,0,1\n1,2,3", column="p").variables == {"x"}
    assert load("X,T\n0,0\n1,2").variables == {"x"}
    with pytest.raises(InputError, match="no column 'T'"):
        load("t,heat\n0,1\n2,3", column="T")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("scattered", [0, 30])
def test_linear_data_in_space_and_time_are_reproduced(load, dimension, scattered):
    random = np.random.default_rng(3)
    grid = list(itertools.product([0, 0.3, 1], repeat=dimension))
    sites = random.permutation(np.vstack([grid, random.random((scattered, dimension))]))
    slopes = np.array([1.0, -2.0, 5.0])[:dimension]
    times, sites = np.repeat([2.0, 0.0], len(sites)), np.vstack([sites, sites])
    expr = load(as_csv(",".join(["t", *"xyz"[:dimension], "v"]), times, sites, (1 + times) * (sites @ slopes)))
    points = random.random((dimension, 20, 4))
    points[0, :5] = 1 + 1e-9
    np.testing.assert_allclose(Evaluator(expr, points)(0.5), 1.5 * np.tensordot(slopes, points, 1), atol=1e-7)
    assert Evaluator(expr, points[:, :0])(0.5).shape == (0, 4)
    assert not has_gradient(expr) and not step_values(expr)


def test_part_of_a_grid_is_searched_quickly(load):
    sites = np.array(list(itertools.product(np.linspace(0, 1, 11), repeat=3)))[1:]
    expr = load(as_csv("x,y,z,v", sites, sites.sum(axis=1)))
    Evaluator(expr, np.zeros((3, 1)))
    points = np.random.default_rng(5).uniform(0.1, 1, (3, 50_000))
    points[0, ::2] = 1
    start = time.process_time()
    np.testing.assert_allclose(Evaluator(expr, points)(), points.sum(axis=0))
    assert time.process_time() - start < 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y,v\n0,0,1\n1,0,2\n0,1,3", [1.75, 2, 1]),
        ("x,y,v\n0,0,0\n0.3333,0.33333,1\n1,1,3", [0.75, 3, 0]),
        ("x,y,z,v\n0,0,0,0\n1,1,0,4", [1, 4, 0]),
        ("y,v\n0,0\n1,4", [1, 0.4, 0]),
        ("x,y,v\n5,5,7", [7, 7, 7]),
    ],
    ids=["triangle", "collinear", "line in space", "one axis", "one point"],
)
def test_few_points_and_points_outside(load, content, expected):
    points = np.array([[0.25, 3, -1], [0.25, 0.1, -1]])
    np.testing.assert_allclose(Evaluator(load(content), points)(), expected, atol=1e-3)


@pytest.mark.parametrize(("name", "first"), [("=lamp", 5), ("t", 1), ("end", 3), ("lamp (left)", 8)])
def test_a_schedule_is_constant_on_its_steps(load, name, first):
    expr = load("start,end,'=lamp,t,end,lamp (left)\n0,0.5,5,1,3,8\n0.5,2,6,2,4,9\n", column=name)
    assert step_values(expr)
    assert [Evaluator(expr, ())(t) - first for t in (0, 0.4, 0.5, 0.6, 2)] == [0, 0, 0, 1, 1]


def test_an_earlier_result_is_opened_by_the_caller(tmp_path):
    def open_result(path, field):
        if (path, field) != (tmp_path.resolve() / "run", "state"):
            raise input_error(str(path), "holds no such field")
        return SimpleNamespace(
            symmetry=None,
            times=np.array([0, 1]),
            stepwise=False,
            column=lambda name: None,
            bind=lambda at: lambda t: at[1] + t,
        )

    settings = {"data.before.result": "run", "equation": {"initial": "before"}}
    problem = build_problem(DOCUMENT, settings, directory=tmp_path, open_result=open_result)
    assert Evaluator(problem.equation.initial.expr, np.array([[1.0], [4.0]]))() == 4
    with pytest.raises(InputError, match=r"data\.before: the data cover t = 0 to 1"):
        problem.with_settings({"equation.source": "before"})
    with pytest.raises(InputError, match=r"data\.before: holds no such field"):
        problem.with_settings({"data.before.field": "heat"})
