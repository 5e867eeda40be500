"""The tables and plots of a scaling study."""

import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from tao_ocp.errors import OutputError, input_error
from tao_ocp.results import tables
from tao_ocp.studies.markup import Table, printable
from tao_ocp.studies.scaling import Record

RECORD, TABLE, PLOT = "scaling.json", "scaling.csv", "scaling.svg"
# The record comes first: it marks the others as a scaling study's own.
_FILES = (RECORD, TABLE, PLOT, "scaling.pdf")
_PHASES = ("total", "setup", "solve", "output")
_PANELS = {
    "seconds": {name: name for name in _PHASES},
    "parallel efficiency": {"efficiency": "total", "solve_efficiency": "solve"},
    "counts": {"iterations": "iterations", "sweeps": "sweeps", "linear_iterations": "linear iterations a solve"},
    "memory a rank (MB)": {"most_memory": "largest", "mean_memory": "mean"},
}


def prepare_folder(folder: Path) -> None:
    hint = "choose another with -o FOLDER"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise input_error("output folder", f"cannot write into {folder}: {error.strerror}", hint) from None
    with suppress(OSError, ValueError, LookupError, TypeError):
        if json.loads((folder / RECORD).read_bytes())["command"] == "scale":
            return
    if found := [name for name in _FILES if os.path.lexists(folder / name)]:
        raise input_error("output folder", f"{folder / found[0]} is not from an earlier scaling study", hint)


def write(folder: Path, record: Record) -> None:
    """All files are complete before the first replaces an earlier one."""
    runs = record["runs"]
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
            staging = Path(name)
            tables.write_json(staging / RECORD, record)
            tables.write_csv(staging / TABLE, list(runs[0]), (list(run.values()) for run in runs))
            _draw(record, [staging / name for name in _FILES[2:]])
            for name in _FILES:
                (staging / name).replace(folder / name)
    except OSError as error:
        raise OutputError(f"could not write the tables into {folder}: {error}. The runs are kept.") from error


def as_text(record: Record) -> str:
    times = {"ranks": "{ranks}", "nodes": "{nodes:,}"} | {phase: f"{{{phase}:.2f}}" for phase in _PHASES}
    times |= {"efficiency": "{efficiency:.0%}", "of the solve": "{solve_efficiency:.0%}"}
    counts = {"ranks": "{ranks}", "iterations": "{iterations}", "sweeps": "{sweeps}"}
    counts |= {"linear a solve": "{linear_iterations:.1f}", "imbalance": "{imbalance:.1%}", "halo": "{halo:,}"}
    counts |= {"mean MB": "{mean_memory:,.0f}", "most MB": "{most_memory:,.0f}", "linear solver": "{linear_solver}"}
    runs = _in_megabytes(record)
    parts = [
        Table(caption, list(columns), [[form.format(**run) for form in columns.values()] for run in runs]).as_plain()
        for caption, columns in ((f"{record['kind'].capitalize()} scaling, in seconds", times), ("Counts", counts))
    ]
    return "\n\n".join([*parts, *map(printable, record["notes"])])


def _in_megabytes(record: Record) -> list[Record]:
    return [run | {name: run[name] / 2**20 for name in ("mean_memory", "most_memory")} for run in record["runs"]]


def _draw(record: Record, paths: list[Path]) -> None:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, NullLocator, PercentFormatter

    runs = _in_megabytes(record)
    ranks = [run["ranks"] for run in runs]
    with matplotlib.rc_context({"text.usetex": False, "font.size": 9, "pdf.fonttype": 42}):
        figure = Figure(figsize=(8.5, 6.5), layout="constrained")
        title = f"{record['kind'].capitalize()} scaling: {printable(record['title'])[:80]}"
        figure.suptitle(title, parse_math=False)
        if record["notes"]:
            notes = "\n".join(printable(note)[:140] for note in record["notes"])
            figure.supxlabel(notes, fontsize=8, color="#b42318", parse_math=False)
        panels = figure.subplots(2, 2).ravel()
        for panel, (label, curves) in zip(panels, _PANELS.items(), strict=True):
            for (name, legend), marker in zip(curves.items(), "os^v", strict=False):
                panel.plot(ranks, [run[name] for run in runs], marker=marker, label=legend)
            panel.set(xscale="log", xlabel="ranks", ylabel=label)
            panel.set_xticks(ranks, map(str, ranks))
            panel.xaxis.set_minor_locator(NullLocator())
            panel.grid(color="0.9")
        panels[0].plot(ranks, [run["total"] * run["efficiency"] for run in runs], "k:", label="ideal total")
        panels[0].set_yscale("log")
        panels[0].yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        panels[0].yaxis.set_major_formatter("{x:g}")
        panels[1].yaxis.set_major_formatter(PercentFormatter(1))
        for panel in panels[1:]:
            panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
        for panel in panels:
            panel.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
        for path in paths:
            figure.savefig(path)
