"""A study's record as tables: narrow ones to read, and a wide one to compute with."""

from collections.abc import Sequence

import numpy as np

from tao_ocp.results.tables import as_text
from tao_ocp.studies import trade_off
from tao_ocp.studies.convergence import Record
from tao_ocp.studies.markup import Table

_FIGURES = {"h": ".4g", "step": ".4g", "nodes": "d", "objective": ".8g", "violation": ".2e", "iterations": "d"}


def errors_by_field(record: Record) -> dict[str, list[str]]:
    """The names of the errors that some run has."""
    names = dict.fromkeys(name for run in record["runs"] for name in run["errors"])
    groups = {field: [name for name in names if field in name] for field in ("state", "adjoint", "control")}
    return {field: group for field, group in groups.items() if group}


def distinct_axes(record: Record) -> dict[str, str]:
    """A label for each size that orders are shown in. A step in proportion to h has the same orders as h."""
    having_orders = (axis for axis, orders in record["fitted_orders"].items() if set(orders.values()) - {None})
    labels = {axis: axis.rpartition(".")[2] for axis in having_orders}
    if len(set(labels.values())) < len(labels):
        labels = {axis: axis for axis in labels}
    if "h" in labels and "step" in labels:
        ratios = [run["step"] / run["h"] for run in record["runs"] if run["step"]]
        if np.allclose(ratios, ratios[0], rtol=1e-6, atol=0):
            labels["h"] = f"h, {labels.pop('step')}"
    return labels


def run_labels(record: Record) -> tuple[str, list[str]]:
    """The first key that tells all runs apart, with its values; or else the runs' numbers."""
    runs = record["runs"]
    for key in runs[0]["values"]:
        if len(set(values := [run["values"][key] for run in runs])) == len(runs):
            return key, values
    return "run", [str(run["index"]) for run in runs]


def readable_tables(record: Record) -> list[Table]:
    errors = (_errors(record, *group) for group in errors_by_field(record).items())
    return [_overview(record["runs"]), *[_trade_off(record)] * bool(trade_off.names(record, "costs")), *errors]


def remarks(record: Record) -> list[str]:
    failures = [
        f"Run {run['index']} did not converge: {run['reason']}" for run in record["runs"] if not run["converged"]
    ]
    return [f"{text.rstrip('.')}." for text in (*failures, *record["notes"])]


def wide_table(record: Record) -> tuple[list[str], list[list[object]]]:
    """A header and a row for each run, at full precision."""
    runs, figures = record["runs"], ["converged", *_FIGURES, "sweeps", "seconds"]
    names = [name for group in errors_by_field(record).values() for name in group]
    orders = [(axis, name) for axis in record["fitted_orders"] for name in names]
    header = ["run", *runs[0]["values"], *figures, *names, *(f"{name}_order_{axis}" for axis, name in orders)]
    traded = _traded(record)
    return header + [as_text(f"{kind[:-1]}_{name}") for kind, name in traded], [
        [
            run["index"],
            *map(_for_spreadsheet, run["values"].values()),
            *(run[name] for name in figures),
            *(run["errors"].get(name) for name in names),
            *(run["orders"][axis][name] for axis, name in orders),
            *(run[kind].get(name) for kind, name in traded),
        ]
        for run in runs
    ]


def formatted(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _for_spreadsheet(text: str) -> str:
    try:
        return text if np.isfinite(float(text)) else as_text(text)
    except ValueError:
        return as_text(text)


def _overview(runs: Sequence[Record]) -> Table:
    names = [name for name in _FIGURES if any(run[name] for run in runs)]
    rows = [
        [
            str(run["index"]),
            *run["values"].values(),
            *(formatted(run[name], _FIGURES[name]) for name in names),
            "yes" if run["converged"] else "NO",
        ]
        for run in runs
    ]
    return Table("Runs", ["run", *runs[0]["values"], *names, "converged"], rows)


def _traded(record: Record) -> list[tuple[str, str]]:
    return [(kind, name) for kind in ("costs", "prices") for name in trade_off.names(record, kind)]


def _trade_off(record: Record) -> Table:
    (leading, labels), columns = run_labels(record), _traded(record)
    rows = [
        [
            label + " (not converged)" * (not run["converged"]),
            *(formatted(run[kind].get(n), ".6g") for kind, n in columns),
        ]
        for label, run in zip(labels, record["runs"], strict=True)
    ]
    header = [leading, *(name if kind == "costs" else f"price of {name}" for kind, name in columns)]
    return Table("Costs without their weights" + ", and prices" * bool(trade_off.names(record, "prices")), header, rows)


def _errors(record: Record, field: str, names: list[str]) -> Table:
    axes, reference = distinct_axes(record), record["reference_run"]
    leading, labels = run_labels(record)

    def cells(errors: Record, orders: Record) -> list[str]:
        return [
            cell
            for name in names
            for cell in (formatted(errors.get(name), ".4e"), *(formatted(orders[axis][name], ".2f") for axis in axes))
        ]

    rows = [
        [
            labels[run["index"]] + ("" if run["converged"] else " (not converged)"),
            *cells(run["errors"], run["orders"]),
        ]
        for run in record["runs"]
        if run["index"] != reference
    ]
    if axes and len(rows) > 2:
        rows.append(["fit", *cells({}, record["fitted_orders"])])
    headings = ["order"] if len(axes) == 1 else [f"in {label}" for label in axes.values()]
    caption = f"Error of the {field} against {'the exact solution' if reference is None else f'run {reference}'}"
    if axes:
        caption += f", and its order in {' and in '.join(axes.values()).replace(', ', ' and in ')}"
    return Table(caption, [leading, *(cell for name in names for cell in (name, *headings))], rows)
