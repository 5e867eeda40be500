"""Seeded random input: whatever is read gives a problem or an InputError, and promptly."""

import os
import time
import tomllib
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, build_problem, derivative, read_problem, separate
from tao_ocp.problem.formulas.operations import FUNCTIONS
from tao_ocp.problem.formulas.parser import parse

EXAMPLES = int(os.environ.get("TAO_OCP_RANDOM_EXAMPLES", 100))
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=EXAMPLES,
    suppress_health_check=list(HealthCheck),
)
POINTS = np.random.default_rng(4).uniform(0.1, 1, (3, 6))
BASE = {"mesh": {"box": [[0, 0], [1, 1]], "cells": 2}, "time": {"end": 1, "steps": 2}}


@contextmanager
def prompt_and_without_traceback():
    start = time.process_time()
    with suppress(InputError):
        yield
    assert time.process_time() - start < 1


def joined(pieces, size):
    return st.lists(st.sampled_from(pieces), max_size=size).map("".join)


def exercise(text):
    with prompt_and_without_traceback():
        expr = build_problem(BASE, {"equation.reaction": text}).equation.reaction.expr
        Evaluator(derivative(derivative(expr, "state"), "state") + expr, POINTS)(0.5, POINTS[0])
        separate(expr)
        str(expr)


WORDS = [*"xt90.e+-*/^%(),<= '\"[]\\\n\0é−", "state", "not ", " and ", "lambda", "1e308", "inf", *FUNCTIONS]


@seeded
@given(joined(WORDS, 12) | st.binary(max_size=20).map(lambda raw: raw.decode(errors="replace")))
def test_any_text_as_a_formula(text):
    exercise(text)


@pytest.mark.parametrize("link", ["-", "not ", "state^", "state*t/", "x<", "(x+t)*", "9^"])
def test_the_longest_chains(link):
    exercise(link * (1000 // len(link)) + "x")
    with prompt_and_without_traceback():
        build_problem(BASE, {"equation.reaction": link * (3999 // len(link)) + "x"})


def test_code_is_not_run(tmp_path):
    witness = tmp_path / "witness"
    for text in (f"open({str(witness)!r}, 'w')", f"__import__('pathlib').Path({str(witness)!r}).touch()"):
        with pytest.raises(InputError):
            build_problem(BASE, {"equation.source": text})
    assert not witness.exists()


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "t", "state", "0", "1", "2", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "({} - {})",
                "{} * {}",
                "{} / (1 + ({})**2)",
                "-({})**3",
                "sin({})",
                "maximum({}, {})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=10,
)


@seeded
@given(ARITHMETIC)
def test_values_agree_with_python(text):
    x, y, state = POINTS
    expected = eval(text, {"x": x, "y": y, "t": 0.7, "state": state, "sin": np.sin, "maximum": np.maximum})
    expr = parse(text)
    values = [Evaluator(form, (x, y))(0.7, state) for form in (expr, parse(str(expr)))]
    if (terms := separate(expr)) is not None:
        values.append(sum(Evaluator(g, ())(0.7) * Evaluator(f, (x, y))() for g, f in terms))
    for value in values:
        np.testing.assert_allclose(*np.broadcast_arrays(value, expected), rtol=1e-9, atol=1e-11)


HEADERS = ["t,v\n", "x,y,v\n", "x;y;z;v\n", "t\tx\tv\n", "start,end,v\n", "# t v\n", ""]
CELLS = ["0", "1", "-1", "0.5", "2", "1e-320", "1e140", "1,250", "", "nan", '"', "#", "t", "\0", "é"]


@st.composite
def csv_files(draw):
    header = draw(st.sampled_from(HEADERS))
    separator = next((mark for mark in ",;\t" if mark in header), " ")
    cells = st.sampled_from(CELLS[: draw(st.sampled_from([5, 7, len(CELLS)]))])
    row = st.lists(cells, min_size=header.count(separator), max_size=header.count(separator) + 1)
    full_row = st.tuples(*[cells] * (header.count(separator) + 1))
    rows = draw(st.lists(full_row, max_size=6) | st.lists(row, max_size=4))
    return (header + "\n".join(map(separator.join, rows))).encode(draw(st.sampled_from(["utf-8", "utf-16"])))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    import scipy.spatial  # noqa: F401 (its import is not the reader's time)

    return tmp_path_factory.mktemp("random")


@seeded
@given(csv_files() | st.binary(max_size=30))
def test_any_bytes_as_a_csv_file(folder, content):
    (folder / "a.csv").write_bytes(content)
    with prompt_and_without_traceback():
        problem = build_problem(BASE, {"data.a.file": "a.csv", "equation.source": "a"}, directory=folder)
        assert np.isfinite(Evaluator(problem.equation.source.expr, POINTS)(0.5)).all()


def keys_in(value, prefix=""):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [key for name, item in items for key in (f"{prefix}{name}", *keys_in(item, f"{prefix}{name}."))]


DOCUMENTS = [read_problem(name).document for name in ("capped-disk", "convection-square", "radiating-slab")]
MORE_KEYS = ["data.a", "data.a.file", "mesh.file", "mesh.vertices", "time.points", "solver.memory", "a..b"]
SCALARS = [0, 1, -1, 0.5, 1e308, 10**400, np.inf, np.nan, True, None, "", "x", "t", "state", "\0", "\ud800"]
VALUES = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["on", "file", "a.b"]), inner),
    max_leaves=5,
)


@seeded
@given(st.data())
def test_any_value_at_any_key(data):
    document = data.draw(st.sampled_from(DOCUMENTS))
    keys = st.sampled_from([*keys_in(document), *MORE_KEYS, "solver.petsc.a", "equation.diffusion"])
    changes = data.draw(st.dictionaries(keys, VALUES, min_size=1, max_size=2))
    with prompt_and_without_traceback():
        problem = build_problem(document, changes)
        assert tomllib.loads(problem.to_toml()).keys() == {"title", *problem.document}
