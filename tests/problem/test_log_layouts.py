"""One log, written in many layouts that are drawn at random, always gives the same readings and the same data."""

import csv
import io
import random
from datetime import datetime, timedelta

import pytest
from log_tools import USES, read_log, saved

START = datetime(2026, 3, 14, 23, 58, 30)
SECONDS = [0, 20, 40, 60, 80, 100, 120, 140, 160, 180]
VALUES = [-3.5, 0.125, 20.375, 21, 87.25, 250.5, 640.125, 1010.75, 1250.625, 1251]
TITLES = [
    ["Logger", "TC-08"],
    ["Date", "2026-03-14"],
    ["Time", "23:58:30"],
    ["Start", "2026-03-14", "23:58:30"],
    ["Interval", 20],
    ["~The time is that of oven x"],
    ["# exported by hand"],
    [],
]
UNUSED = {
    "x": lambda row: 0,
    "Oven": lambda row: 600.25 + row,
    "No.": lambda row: row + 1,
    "State": lambda row: "OK",
    "Spare": lambda row: ["OVER", -9999, "#N/A", ""][row % 4],
    "Note": lambda row: ["", "1,5", "start", 'door "2" open; shut, locked'][row % 4],
}


def as_text(*forms):
    return lambda moment: [moment.strftime(form) for form in forms]


def since(moment, origin=START):
    return (moment - origin).total_seconds()


# The names of the columns of times, a row's cells in them, and the keys that they need.
CLOCKS = [
    (["t"], lambda moment: [since(moment)], {}),
    (["X_Value"], lambda moment: [since(moment)], {}),
    (["Time (ms)"], lambda moment: [round(1000 * since(moment))], {"time_scale": 0.001}),
    (["Laufzeit"], lambda moment: [since(moment) + 5.5], {"time": "Laufzeit", "time_shift": -5.5}),
    (["unix"], lambda moment: [round(since(moment, datetime(1970, 1, 1)))], {}),
    (["Timestamp"], lambda moment: [since(moment, datetime(1899, 12, 30)) / 86_400], {}),
    (["Timestamp"], as_text("%Y-%m-%dT%H:%M:%SZ"), {}),
    (["Date/Time"], as_text("%m/%d/%Y %I:%M:%S %p"), {}),
    (["Date Time, GMT+01:00"], as_text("%d-%b-%y %H:%M:%S"), {}),
    (["Zeit"], as_text("%y-%b-%d %H:%M:%S"), {}),
    (["Time"], as_text("%H:%M:%S"), {}),
    (["Time (mm:ss)"], as_text("%M:%S"), {}),
    (["Date", "Time"], as_text("%d.%m.%Y", "%H:%M:%S"), {}),
    (["Date&Time", "ms"], as_text("%Y/%m/%d %H:%M:%S", "250"), {}),
]
WORKBOOK_CLOCKS = [
    (["Timestamp"], lambda moment: [moment], {}),
    (["Date", "Time"], lambda moment: [moment.date() if moment == START else None, moment.time()], {}),
    (["Elapsed"], lambda moment: [moment - START], {}),
]


def table(draw, *, workbook):
    """The rows of a layout, and the keys that it needs."""
    names, cells, keys = draw.choice(CLOCKS + WORKBOOK_CLOCKS * 3 * workbook)
    unused = draw.sample(sorted(UNUSED), draw.randrange(4))
    groups = [["clock"], ["value"], *([name] for name in unused)]
    draw.shuffle(groups)

    def row(clock, value, other):
        parts = {"clock": clock, "value": [value]}
        return [cell for (group,) in groups for cell in parts.get(group) or [other(group)]]

    def reading(index, second, value):
        return row(cells(START + timedelta(seconds=second)), value, lambda name: UNUSED[name](index))

    head = draw.sample(TITLES, draw.randrange(4))
    head.append(row(names, draw.choice(["Core", "core", "Core (°C)", "Core [K]", "Core / K"]), str))
    if draw.random() < 0.4:
        head.append(row([draw.choice(["", "s", "Time"])] + [""] * (len(names) - 1), "degC", lambda name: "-"))
    rows = [reading(index, *pair) for index, pair in enumerate(zip(SECONDS, VALUES, strict=True))]
    insertions = [[reading(0, 70, draw.choice(["", "NaN", "-"]))], [[]], [["# paused"]], head]
    rows[4:4] = draw.choice(insertions) if draw.random() < 0.6 else []
    return head + rows, keys


def as_csv(draw, folder, rows):
    separator = draw.choice(",;\t|")
    mark = draw.choice(".,")
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=draw.choice(["\n", "\r\n", "\r"]))
    width = draw.choice([0, max(map(len, rows)) + 1])
    for row in rows:
        cells = [str(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    (folder / "log.csv").write_bytes(text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return folder / "log.csv"


@pytest.mark.parametrize(("workbook", "count"), [(False, 200), (True, 40)])
@pytest.mark.slow
def test_every_layout_gives_the_same_log(workbook, count, tmp_path):
    for seed in range(count):
        draw = random.Random(seed)
        rows, keys = table(draw, workbook=workbook)
        path = saved(tmp_path, rows) if workbook else as_csv(draw, tmp_path, rows)
        for use in USES:
            found = read_log(path, use, 180, column="Core", **keys)
            assert found == (pytest.approx(SECONDS), VALUES, ""), f"seed {seed}"
