"""A study's figures beside the expected ones."""

from catalogue import Series

from tao_ocp.studies.convergence import Record, fitted_order
from tao_ocp.studies.markup import Table
from tao_ocp.studies.tabulation import formatted


def side_by_side(series: Series, record: Record) -> Table:
    runs = record["runs"]
    columns = [(key, [run["values"][key] for run in runs]) for key in series.vary]
    for name in dict.fromkeys([*series.paper, *series.check, *series.also]):
        form = ".4f" if name == "h" else ".4e"
        columns.append((name, [formatted(_figure(run, name), form) for run in runs]))
        if name in runs[0]["errors"]:
            columns.append(("order", [formatted(run["orders"][series.axis][name], ".2f") for run in runs]))
        for label, expected in (("paper", series.paper), ("check", series.check)):
            if name in expected:
                columns.append((label, [formatted(value, form) for value in expected[name][: len(runs)]]))
    if not record["converged"]:
        columns.append(("converged", ["yes" if run["converged"] else "NO" for run in runs]))
    header, cells = zip(*columns, strict=True)
    return Table(_caption(series), header, list(zip(*cells, strict=True)))


def last_orders(series: Series, record: Record) -> Table:
    """For a paper that is compared by its orders alone."""
    finest = record["runs"][-1]
    rows = [
        [f"error at {finest['values']['mesh.cells']} cells"],
        ["order"],
        [f"paper's order at {series.vary['mesh.cells'][-1]} cells"],
    ]
    for name, published in series.paper_orders.items():
        runs = [run for run in record["runs"][-series.levels_of_order(name) :] if run["converged"]]
        order = fitted_order([run["h"] for run in runs], [run["errors"][name] for run in runs])
        cells = formatted(_figure(finest, name), ".4e"), formatted(order, ".2f"), f"{published:.1f}"
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    fitted = " The control's orders are fitted over the last three levels." * bool(series.wandering)
    return Table(_caption(series) + fitted, ["", *series.paper_orders], rows)


def _figure(run: Record, name: str) -> float | None:
    return run["errors"].get(name, run.get(name))


def _caption(series: Series) -> str:
    settings = "".join(f", {key}={value}" for key, value in series.settings.items())
    return f"{series.caption} ({series.example}{settings})"
