"""The page in headless Chromium."""

import os
import time
import tomllib

import numpy as np
import pytest
from browser import Browser, find_chromium
from made_up import made_up
from solving import simulate, sized, solve

from tao_ocp.report import write_report
from tao_ocp.report.numerals import number

MARKUP = '</title></script><img src=x onerror="alert(1)"><b>&amp; {{ 7 }}'
HEATED_STRIP = {
    "title": MARKUP,
    "mesh": {"box": [[0, 0], [2, 0.02]], "cells": [8, 2]},
    "time": {"end": 1, "steps": 4},
    "equation": {"initial": 300},
    "control": {"actuators": [{"name": MARKUP, "on": "xmax", "lower": 0, "upper": 20}]},
    "objective": {"target": 320, "on": "ymax", "alpha": 1e-3},
    "state_bounds": {"upper": 315, "lower": 250, "tolerance": 0.05},
}
RUNS = {
    "2D": ("heat-bounded", sized(4)),
    "3D": ("bench-cube", sized(4)),
    "steady": ("sparse", {"mesh.cells": 6}),
    "actuator": (HEATED_STRIP, {}),
    "unconverged": ("bench-heat", sized(6, 4) | {"solver.max_iterations": 1}),
}
BLUE, GREY, RED = [37, 99, 176], [227, 230, 234], [207, 63, 46]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if (program := find_chromium()) is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("needs Chromium on PATH, or its path in TAO_OCP_CHROMIUM")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A run's folder and summary, by its name."""
    done = {}

    def result(name):
        if name not in done:
            folder = tmp_path_factory.mktemp("result")
            done[name] = folder, solve(*RUNS[name], folder=folder, converges=name != "unconverged")
        return done[name]

    return result


def show(browser, folder):
    page = write_report(folder)
    browser.open(page)
    assert browser.complaints() == []
    assert browser.requests() == [page.as_uri()]
    return page


def canvas(field):
    return f"document.querySelector('[data-field={field}] canvas')"


def picture(browser, field="state"):
    return browser.evaluate(f"{canvas(field)}.toDataURL()")


def slide(browser, level):
    browser.evaluate(f"slider.value = {level}; slider.dispatchEvent(new Event('input'))")


def choose_view(browser, index):
    browser.evaluate(f"document.querySelectorAll('#views button')[{index}].click()")


def colours(browser, field):
    """All that cover more than a few pixels."""
    return browser.evaluate(
        f"""{{ const c = {canvas(field)}, counts = new Map();
        for (const v of new Uint32Array(c.getContext('2d').getImageData(0, 0, c.width, c.height).data.buffer))
            if (v >>> 24 === 255) counts.set(v, (counts.get(v) ?? 0) + 1);
        [...counts].filter(([v, n]) => n > 50).map(([v]) => [v & 255, v >> 8 & 255, v >> 16 & 255]) }}"""
    )


def point_at(browser, field, across, down, **more):
    """Move the mouse over a picture, and return the value and the place that it reads."""
    box = f"{canvas(field)}.scrollIntoView({{block: 'center'}}); {canvas(field)}.getBoundingClientRect().toJSON()"
    box = browser.evaluate(box)
    x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
    browser.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y, **more)
    words = browser.text(f"[data-field={field}] [data-remark]").translate(str.maketrans("(),", "   ")).split()
    return (float(words[1]), np.array(words[3:], float)) if words[:1] == ["≈"] else None


@pytest.mark.parametrize("name", RUNS)
def test_a_report_loads_and_the_slider_changes_the_picture(browser, solved, name):
    folder, summary = solved(name)
    show(browser, folder)
    assert browser.text(".headline strong") == ("Not converged" if name == "unconverged" else "Converged")
    for value in (summary["objective"], *summary["terms"].values(), *summary["first_guess_terms"].values()):
        assert number(value, 7) in browser.text("#verdict table")
    assert all(number(error, 5) in browser.text("#errors") for error in summary.get("errors", {}).values())
    assert summary["converged"] or summary["reason"][1:] in browser.text(".headline")
    assert browser.text("#problem-file") == (folder / "problem.toml").read_text()
    assert len(colours(browser, "state")) > 10
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if name == "steady":
        assert browser.evaluate("document.querySelector('#slider')") is None
        assert all(colour in colours(browser, "control_active") for colour in (BLUE, GREY, RED))
        return
    before, legend = picture(browser), browser.text(".scale")
    slide(browser, 1)
    assert picture(browser) != before and browser.text(".scale") == legend
    assert browser.text("#time") == f"t = {number(summary['time']['step'])}"
    slide(browser, 2)
    assert picture(browser) == before
    assert browser.complaints() == []


def test_markup_stays_text(browser, solved):
    show(browser, solved("actuator")[0])
    assert browser.evaluate("document.title") == browser.text("h1") == MARKUP
    assert browser.text("#schedule td") == MARKUP
    assert MARKUP in browser.text("#schedule figcaption") and MARKUP in browser.text("#problem")
    assert MARKUP in browser.evaluate("document.querySelector('#schedule svg').getAttribute('aria-label')")
    assert tomllib.loads(browser.text("#problem-file"))["title"] == MARKUP
    assert browser.evaluate("[document.images.length, document.scripts.length]") == [0, 2]


def test_bounds_and_what_lives_on_the_boundary_of_a_thin_strip(browser, solved):
    folder, summary = solved("actuator")
    show(browser, folder)
    verdict = browser.text("#verdict dl")
    assert f"Its upper boundExceeded by {number(summary['violation'], 3)} at (2, " in verdict
    assert "Its lower boundKept on this mesh, by 50." in verdict
    assert "The y axis is stretched 10 times." in browser.text("#fields")
    slide(browser, 4)
    assert RED in colours(browser, "state_active")
    for field in ("target", "control"):
        assert GREY in colours(browser, field) and len(colours(browser, field)) >= 2
    assert point_at(browser, "target", 0.5, 0.4) is None


@pytest.mark.slow
def test_3d_has_slices_and_a_surface_that_turns(browser, solved):
    show(browser, solved("3D")[0])
    seen = set()
    for view in range(5):
        choose_view(browser, view)
        seen.add(picture(browser))
    assert browser.text("#views [aria-pressed=true]") == "Surface"
    for across in (0.4, 0.6):
        point_at(browser, "state", across, 0.5, button="left", buttons=1)
    assert len(seen | {picture(browser)}) == 6
    assert browser.complaints() == []


def test_a_3d_boundary_control_opens_on_the_surface(browser, tmp_path):
    mesh = {"box": [[0, 0, 0], [1, 1, 1]], "cells": 3}
    simulate(
        {"mesh": mesh, "equation": {"reaction": "state"}, "control": {"on": "zmax", "initial": 7}}, folder=tmp_path
    )
    show(browser, tmp_path)
    assert browser.text("#views [aria-pressed=true]") == "Surface"
    assert point_at(browser, "control", 0.5, 0.25)[0] == 7
    assert point_at(browser, "control", 0.4, 0.7) is None


def test_a_bound_passed_at_one_corner_node_shows(browser, tmp_path):
    mesh, equation = {"box": [[0, 0], [1, 1]], "cells": 4}, {"initial": "x + y", "diffusion": 1e-9}
    problem = {"mesh": mesh, "time": {"end": 1, "steps": 1}, "equation": equation, "state_bounds": {"upper": 1.9}}
    simulate(problem, folder=tmp_path)
    show(browser, tmp_path)
    assert browser.text("#verdict dd.bad") == "Exceeded by 0.1 at (1, 1), t = 1."
    assert RED in colours(browser, "state_active")


def test_a_mesh_too_large_to_draw_leaves_the_rest_of_the_page(browser, solved, monkeypatch):
    monkeypatch.setattr("tao_ocp.report.frames._MOST_CORNERS", {2: 10})
    show(browser, solved("2D")[0])
    assert "too large to draw" in browser.text("#fields") and browser.text(".headline strong") == "Converged"


def test_a_simulation_of_a_constant_state_with_no_objective(browser, tmp_path):
    problem = {key: HEATED_STRIP[key] for key in ("mesh", "time", "equation")}
    simulate(problem, folder=tmp_path)
    show(browser, tmp_path)
    assert browser.text(".headline strong") == "Simulated"
    assert browser.text(".scale").strip() == "300"


def ramp(points, time):
    return 1e5 + points @ [1, 2, 4][: points.shape[1]] + time


@pytest.mark.parametrize(
    ("shape", "count"),
    [
        ("quadrilateral", 30),
        ("hexahedron", 12),
        pytest.param("triangle", 300, marks=pytest.mark.full),
        pytest.param("prism", 12, marks=pytest.mark.full),
        pytest.param("pyramid", 12, marks=pytest.mark.full),
    ],
)
def test_the_picture_shows_the_stored_values_at_their_places(browser, solved, tmp_path, shape, count):
    show(browser, made_up(tmp_path / "made", solved("2D")[0], shape, count, 2, ramp))
    assert ("finer than the pictures" in browser.text("#fields")) == (count == 300)
    slide(browser, 2)
    for view in [None] if count > 12 else [0, 2, 4]:
        if view is not None:
            choose_view(browser, view)
        for field, error in (("state", 0.08), ("control", 0.08 + 3.5 / count)):
            value, place = point_at(browser, field, 0.6, 0.35)
            assert value == pytest.approx(ramp(place[None], 1)[0], abs=error, rel=0)
            assert view is not None or (place > 0.55).all(), "x grows to the right, and y upwards"


@pytest.mark.parametrize(
    ("shape", "count", "steps", "actuators", "said"),
    [
        ("quadrilateral", 2, 130, 9, "of the 131 time levels"),
        pytest.param("quadrilateral", 20, 10_000, 200, "of the 10,001 time levels", marks=pytest.mark.full),
        pytest.param("tetrahedron", 64, 32, 0, "of the 33 time levels", marks=pytest.mark.full),
        pytest.param("triangle", 1000, 32, 0, "finer than the pictures", marks=pytest.mark.full),
    ],
)
def test_size_and_time_are_bounded_even_for_noise(browser, solved, tmp_path, shape, count, steps, actuators, said):
    noise = np.random.default_rng(0).random
    folder = made_up(tmp_path / "made", solved("2D")[0], shape, count, steps, lambda x, _: noise(len(x)), actuators)
    started = time.process_time()
    page = show(browser, folder)
    assert time.process_time() - started < 15 and page.stat().st_size < 15e6
    (folder / "fields.vtkhdf").unlink()
    assert said in browser.text("#fields")
    slide(browser, steps)
    assert browser.text("#time") == "t = 1"
    assert not actuators or f"All {actuators} actuators" in browser.text("#schedule")
