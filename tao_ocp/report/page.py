"""Putting the page together, and into its folder."""

import base64
import hashlib
import os
import tomllib
from contextlib import closing
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from tao_ocp.errors import OutputError
from tao_ocp.report import accuracy, cases, choices, details, fit, line, plots, readings, verdict
from tao_ocp.report.frames import Viewer, viewer
from tao_ocp.report.numerals import number, shortened
from tao_ocp.report.opening import opening
from tao_ocp.report.statement import statement
from tao_ocp.results import layout
from tao_ocp.results.folder import flush
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.trust import trust
from tao_ocp.results.units import Units

_ASSETS = Path(__file__).with_name("assets")
_PROBLEM_CHARACTERS = 400_000


def write_report(folder: Path) -> Path:
    """Write `folder`/report.html from the result in that folder, and return its path."""
    with closing(StoredResult(folder)) as result:
        read_from = _identity(folder)
        try:
            text = _page(result)
        except (OSError, LookupError, TypeError, ValueError) as error:
            raise OutputError(f"the result in {folder} is damaged: {type(error).__name__}: {error}") from error
    path = folder / layout.REPORT
    partial = folder / f".{layout.REPORT}.{os.getpid()}.partial"
    try:
        partial.write_text(text, encoding="utf-8", errors="replace")
        flush(partial)
        if _identity(folder) != read_from:
            raise OutputError(f"another run replaced the result in {folder} meanwhile; make the report again")
        partial.replace(path)
    except OSError as error:
        raise OutputError(f"could not write {path}: {error.strerror}") from error
    finally:
        if partial.exists():
            partial.unlink()
    return path


def _identity(folder: Path) -> tuple[int, int]:
    status = (folder / layout.FIELDS).stat()
    return status.st_ino, status.st_mtime_ns


def _viewer(result: StoredResult, problem: dict[str, Any]) -> Viewer:
    if result.dim > 1:
        return viewer(result, problem)
    return viewer(line.SpaceTimeMap(result), problem) if result.summary["time"] else Viewer([])


def _stated(result: StoredResult) -> dict[str, Any]:
    """The problem whose fields the result has: of several cases, the first."""
    if "cases" not in result.summary:
        return tomllib.loads(result.problem_text)
    with closing(result.case(next(iter(result.summary["cases"])))) as first:
        return tomllib.loads(first.problem_text)


def _page(result: StoredResult) -> str:
    summary = result.summary
    problem = _stated(result)
    script = "".join((_ASSETS / name).read_text(encoding="utf-8") for name in ("raster.js", "panel.js", "viewer.js"))
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=number, shortened=shortened)
    return templates.get_template("result.html").render(
        summary=summary,
        size=details.size(summary),
        opening=opening(result, problem),
        doubts=[statement for statement in trust(summary) if statement.tone == "bad"],
        last_time=Units(summary, number).moment(result.times[-1]),
        terms=verdict.terms(summary),
        cases=cases.cases(result),
        choices=choices.charts(result),
        fit_charts=fit.charts(result),
        fit_tables=fit.tables(result),
        bounds=[*verdict.effort(summary), *verdict.bounds(result, problem), *trust(summary)],
        levels=accuracy.levels(summary),
        final_mesh=accuracy.final_mesh(result),
        statement=statement(problem, summary),
        schedule=plots.schedule(result),
        actuators=details.actuators(result),
        sensor_charts=readings.sensor_charts(result, problem),
        sensors=readings.sensor_table(result, problem),
        heat=readings.heat_table(summary, problem),
        profiles=line.profiles(result),
        viewer=_viewer(result, problem),
        convergence=plots.convergence(result),
        history=details.history(result),
        errors=details.errors(summary),
        phases=details.phases(summary),
        run=details.run(summary),
        problem_text=result.problem_text[:_PROBLEM_CHARACTERS],
        problem_is_cut=len(result.problem_text) > _PROBLEM_CHARACTERS,
        script=Markup(script),
        script_hash=Markup(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()),
    )
