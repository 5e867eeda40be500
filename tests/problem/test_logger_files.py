"""Loggers' files as they are saved give the clean file's readings, or a message that names the cause."""

import datetime

import pytest
from openpyxl import Workbook

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, build_problem

SECONDS = [0, 30, 60, 120, 180]
VALUES = [20.5, 21.25, 23.0, 27.5, 31.0]
START = datetime.datetime(2026, 3, 14, 23, 58, 30)
MOMENTS = [START + datetime.timedelta(seconds=second) for second in SECONDS]
BAR = {"mesh": {"box": [[0], [1]], "cells": 2}, "time": {"end": 180, "steps": 3}}


def logged(header, stamp, separator=",", moments=MOMENTS, values=VALUES):
    """`stamp` is a format for strftime, or a function of the moment."""
    cells = [moment.strftime(stamp) if isinstance(stamp, str) else stamp(moment) for moment in moments]
    return "\n".join([header, *(f"{cell}{separator}{value}" for cell, value in zip(cells, values, strict=True))])


def since(factor=1, origin=0):
    return lambda moment: origin + (moment - START).seconds * factor


def measured(folder, text, **keys):
    if text is not None:
        (folder / "log.csv").write_text(text)
    sensor = {"at": [0], "measured": {"file": "log.csv", **keys}}
    (measurement,) = build_problem(BAR | {"sensors": {"a": sensor}}, directory=folder).measurements
    return measurement.times.tolist(), measurement.values.tolist()


def as_data(folder, text, **keys):
    (folder / "log.csv").write_text(text)
    return build_problem(
        BAR | {"data": {"a": {"file": "log.csv", **keys}}, "equation": {"source": "a"}}, directory=folder
    )


def summer_time(moment):
    later = moment >= MOMENTS[2]
    return f"{moment + datetime.timedelta(hours=later):%Y-%m-%dT%H:%M:%S}+0{1 + later}:00"


APRIL = [moment + datetime.timedelta(days=20) for moment in MOMENTS]
SAVED = [
    *(
        (logged("Timestamp;T1", form, ";"), {})
        for form in (
            *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S", "%Y%m%d %H:%M:%S"),
            *(
                "%d.%m.%Y %H:%M:%S",
                "%d/%m/%Y %H:%M:%S",
                "%m/%d/%Y %I:%M:%S %p",
                "%d-%b-%Y %H:%M:%S",
                "%d.%m.%y %H:%M:%S,000",
            ),
            *(
                "%a %b %d %H:%M:%S %Y",
                "%B %d, %Y %I:%M:%S %p",
                "%m/%d/%Y %H:%M:%S:000",
                "%y-%m-%d %H:%M:%S",
                "%Y-%m-%d_%H-%M-%S",
            ),
            *("%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.0", "%M:%S.0", "%Y-%m-%d %H:%M:%S CET", "%H:%M:%S %d.%m.%Y"),
        )
    ),
    (logged("Timestamp,T1", summer_time), {}),
    (logged("Time (mm:ss),T1", "%M:%S"), {}),
    (logged("Time,T1", lambda moment: "{}:{:02}".format(*divmod(since()(moment), 60))), {"time_scale": "1 / 60"}),
    (logged("Date,Time,T1", "%d/%m/%Y,%H:%M:%S"), {}),
    (logged("Date Time T1", "%Y-%m-%d %H:%M:%S", " "), {"time": "Time"}),
    (logged("Tag,Wann,T1", "%d.%m.%Y,%H:%M:%S"), {"time": ["Tag", "Wann"]}),
    (
        logged("Logger,TC-08\nDate,2026-03-14\nTime,23:58:30\n\nDate/Time,T1 (°C)", "%Y-%m-%d %H:%M:%S"),
        {"column": "T1"},
    ),
    (logged('"TIMESTAMP","T1"\n"TS","Deg C"\n"","Smp"', '"%Y-%m-%d %H:%M:%S"'), {}),
    (logged("Timestamp,T1", "%d/%m/%Y %H:%M:%S", moments=APRIL), {"day_first": True}),
    (logged("Timestamp,T1", "%m/%d/%Y %H:%M:%S", moments=APRIL), {"day_first": False}),
    (logged("unix,T1", since(1, 1_773_532_710)), {}),
    (logged("time,T1", since(1000, 1_773_532_710_000)), {}),
    (logged("Laufzeit,T1", since()), {"time": "Laufzeit"}),
    (logged("Elapsed (min),T1", since(1 / 60)), {"time_scale": 60}),
    (logged("time_s,T", since(1, 5)), {"time_shift": -5}),
    (logged("Timestamp,T1", "%Y-%m-%d %H:%M:%S", moments=MOMENTS[::-1], values=VALUES[::-1]), {}),
]


@pytest.mark.parametrize(("text", "keys"), SAVED)
def test_the_usual_spellings_give_the_same_readings_and_data(text, keys, tmp_path):
    times, values = zip(*sorted(zip(*measured(tmp_path, text, **keys), strict=True)), strict=True)
    assert (times, list(values)) == (pytest.approx(SECONDS), VALUES)
    problem = as_data(tmp_path, text, **keys)
    assert Evaluator(problem.equation.source.expr, ())(90.0) == pytest.approx(25.25)
    assert not problem.warnings


def workbook(folder, **sheets):
    book = Workbook()
    book.active.append(["Notes on the run"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "log.xlsx")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (["Timestamp"], lambda moment: [moment]),
        (["Date", "Time"], lambda moment: [moment.date(), moment.time()]),
        (["Time"], lambda moment: [moment.time()]),
        (["Elapsed"], lambda moment: [moment - START]),
        (["t"], lambda moment: [since()(moment)]),
    ],
)
def test_a_workbook_is_read_like_a_csv_file(header, cells, tmp_path):
    rows = [
        ["Run 7"],
        [],
        [*header, "T1"],
        *([*cells(moment), value] for moment, value in zip(MOMENTS, VALUES, strict=True)),
    ]
    workbook(tmp_path, run=rows)
    assert measured(tmp_path, None, file="log.xlsx") == (pytest.approx(SECONDS), VALUES)
    workbook(tmp_path, first=rows[:5], second=rows)
    assert measured(tmp_path, None, file="log.xlsx", sheet="second") == (pytest.approx(SECONDS), VALUES)
    with pytest.raises(InputError, match=r"(?s)several sheets.*add sheet"):
        measured(tmp_path, None, file="log.xlsx")


def test_gaps_and_named_marks_are_skipped(tmp_path):
    text = logged("t,T1", since(), values=["", "NaN", 23, "OL", -9999])
    assert measured(tmp_path, text, missing=["OL", -9999]) == ([60], [23])
    assert measured(tmp_path, logged("t,T1", since(2)), crop=True) == ([0, 60, 120], VALUES[:3])


def with_value(value):
    return logged("t,T1", since(), values=[*VALUES[:3], value, VALUES[4]])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (logged("t,T1", since(2)), {}, "line 5: the reading at t = 240 is outside the time span.*crop = true"),
        (logged("t,T1", since(), values=["off"] * 5), {}, "line 2: column .T1. has no numbers"),
        (with_value("9.9E+37"), {}, r"line 5: 9.9E\+37 .* overload.*missing = \[9.9e\+37\]"),
        (with_value(-9999), {}, r"line 5: -9999 .* overload.*missing = \[-9999\]"),
        (with_value("+OVER"), {}, r'line 5: .* not a number.*missing = \["\+OVER"\]'),
        (
            logged("t,T1", since(), moments=[MOMENTS[i] for i in (0, 1, 3, 2, 4)]),
            {},
            "line 5: the clock runs backwards",
        ),
        (
            logged("Time,T1", "%I:%M:%S", moments=[m + datetime.timedelta(hours=1) for m in MOMENTS]),
            {},
            "line 5: the clock runs backwards",
        ),
        (
            logged("Timestamp,T1", "%d/%m/%Y %H:%M:%S", moments=APRIL),
            {},
            "line 5: day and month are ambiguous.*day_first",
        ),
        (logged("Timestamp,T1", "%d/%m/%Y %H:%M:%S"), {"day_first": False}, "line 2: .* is no date"),
        (logged("Time (min),T1", since(1 / 60)), {}, "in .min.*time_scale = 60"),
        (logged("Time,T1\nh,K", since(1 / 3600)), {}, "in .h.*time_scale = 3600"),
        (
            logged("Time,T1", lambda m: "{}:{:02}".format(*divmod(since()(m), 60))),
            {},
            "minutes and seconds.*time_scale",
        ),
        (
            logged("Time,T1", lambda m: f"{m:%H:%M:%S} {'CET' if m < MOMENTS[3] else 'CEST'}"),
            {},
            "line 5: the time zone changes",
        ),
        (
            logged("Time,T1", lambda m: "soon" if m == MOMENTS[2] else f"{m:%H:%M:%S}"),
            {},
            "line 4: .soon. is not a time",
        ),
        (logged("Wann,T1", "%H:%M:%S"), {}, "no header.*time = "),
        (logged("t,T1", since()), {"time": "Timestamp"}, "no header with a column .Timestamp"),
        (logged("t,T1", since()), {"colum": "T1"}, "unknown key .colum.*column"),
        (logged("t,T1", since()), {"crop": "yes"}, "crop cannot be"),
        (logged("t,T1", since()), {"time_scale": 0}, "time_scale: must be positive"),
    ],
)
def test_a_fault_is_named_with_its_line(text, keys, words, tmp_path):
    with pytest.raises(InputError, match=f"(?s)sensors.a.measured.*{words}"):
        measured(tmp_path, text, **keys)


def test_data_in_other_units_of_time_are_taken_as_they_are_with_a_warning(tmp_path):
    problem = as_data(tmp_path, logged("t [min],T1", since()))
    assert Evaluator(problem.equation.source.expr, ())(90.0) == pytest.approx(25.25)
    assert "time_scale = 60" in str(problem.warnings[0])


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%H:%M:%S", "%s"])
def test_files_that_begin_at_different_moments_are_told(tmp_path, form):
    (tmp_path / "oven.csv").write_text(logged("Time,T", form))
    (tmp_path / "log.csv").write_text(logged("Time,T", form, moments=MOMENTS[3:], values=VALUES[3:]))

    def warnings(**keys):
        sensors = {"a": {"at": [0], "measured": {"file": "log.csv", **keys}}}
        tables = {"data": {"oven": {"file": "oven.csv"}}, "equation": {"source": "oven"}, "sensors": sensors}
        return build_problem(BAR | tables, directory=tmp_path).warnings

    (warning,) = warnings()
    assert "120 s after oven.csv" in warning.cause and "time_shift = 120 " in warning.hint
    assert not warnings(time_shift=120) and not warnings(time_shift=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Elapsed,T\n00:01:00,1\n00:04:00,2", "time_shift = 60 "),
        ("Time (Std.),T\n0,1\n180,2", "time_scale = 3600 "),
        ("Time [ticks],T\n0,1\n180,2", "no unit known"),
    ],
)
def test_times_that_may_mean_something_else_are_told(tmp_path, text, words):
    (warning,) = as_data(tmp_path, text).warnings
    assert words in str(warning)


def test_a_zone_in_the_header_is_passed_over_and_a_unit_in_a_cell_is_named(tmp_path):
    assert measured(tmp_path, logged('"Date Time, GMT+01:00",T', "%m/%d/%y %I:%M:%S %p")) == (SECONDS, VALUES)
    with pytest.raises(InputError, match="has a unit"):
        measured(tmp_path, "t,T\n0,20.0 °C\n1,21.0 °C")
