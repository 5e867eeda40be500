"""The page's tables. Each is a list of rows of text; the first row is the header, and no rows means no table."""

from typing import Any

import numpy as np

from tao_ocp.report.numerals import number, percent, shortened
from tao_ocp.results.stored import StoredResult

Table = list[list[str]]

_MOST_ROWS = 300
_SCHEMES = {"dg0": "dG(0)", "crank-nicolson": "Crank-Nicolson"}
_PHASES = {"levels": "Coarser levels", "setup": "Start-up, mesh and assembly", "solve": "Solving"}
_PHASES |= {"output": "Errors and output", "accuracy": "Estimating the accuracy"}
_LIBRARIES = {"petsc": "PETSc", "mpi": "", "python": "Python", "numpy": "NumPy"}


def size(summary: dict[str, Any]) -> str:
    mesh, time = summary["mesh"], summary["time"]
    steps = "steady" if time is None else f"{time['steps']:,} steps of {_SCHEMES[time['scheme']]}"
    symmetry = f", {mesh['symmetry']}" if "symmetry" in mesh else ""
    return f"{mesh['dimension']}D{symmetry} · {mesh['nodes']:,} nodes · {mesh['cells']:,} cells · {steps}"


def actuators(result: StoredResult) -> Table:
    if "actuators" not in result.curves:
        return []
    steady, names = result.summary["time"] is None, result.summary["actuators"]
    weights = np.ones(1) if steady else np.diff(result.times)
    columns = (result.curves[f"actuators{part}"].T for part in ("", "_lower", "_upper"))
    shown = ["Value"] if steady else ["Least", "Mean", "Greatest", "Time at a bound"]
    rows = [["Actuator", *shown, "Lower bound", "Upper bound"]]
    for name, values, lower, upper in zip(names[:_MOST_ROWS], *columns, strict=False):
        figures = [number(value) for value in (values.min(), np.average(values, weights=weights), values.max())]
        figures.append(percent(np.average((values <= lower) | (values >= upper), weights=weights)))
        rows.append([shortened(name), *figures[: len(shown)], _span(lower), _span(upper)])
    return rows + _rest(len(names), "controls.csv")


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys((number(values.min()), number(values.max()))))


def _rest(count: int, file: str) -> Table:
    return [[f"{count - _MOST_ROWS:,} more in {file}"]] if count > _MOST_ROWS else []


def history(result: StoredResult) -> Table:
    if not result.history:
        return []
    digits = {"iteration": 9, "objective": 10, "optimality": 3, "violation": 3, "penalty": 3}
    digits |= {"inner_iterations": 9, "step_length": 3, "sweeps": 9, "seconds": 3}
    if "penalty" not in result.summary and not result.summary.get("constraints"):
        del digits["violation"]
    if not result.history["penalty"].any():
        del digits["penalty"]
    columns = [[number(value, count) for value in result.history[name][-_MOST_ROWS:]] for name, count in digits.items()]
    header = [name.replace("_", " ").capitalize() for name in digits]
    return [header, *_rest(len(result.history["iteration"]), "history.csv"), *map(list, zip(*columns, strict=True))]


def errors(summary: dict[str, Any]) -> Table:
    measured = summary.get("errors", {})
    norms = {"l2": "L² norm", "max_l2": "Largest L² norm at a time level", "linf": "Largest pointwise"}
    if summary["time"] is None:
        del norms["max_l2"]
    rows = [
        [name.replace("_", " ").capitalize(), *(number(measured.get(f"{name}_{norm}"), 5) for norm in norms)]
        for name in ("state", "adjoint", "control", "projected_control")
        if f"{name}_l2" in measured
    ]
    return [["Error of", *norms.values()], *rows] if rows else []


def phases(summary: dict[str, Any]) -> list[tuple[str, float, float]]:
    """Each phase's name, seconds and percentage."""
    seconds = summary["seconds"]
    return [
        (label, seconds[name], 100 * seconds[name] / (seconds["total"] or 1))
        for name, label in _PHASES.items()
        if name in seconds
    ]


def run(summary: dict[str, Any]) -> list[tuple[str, str]]:
    mesh, linear = summary["mesh"], summary["linear_solver"]
    kind = "volume" if "symmetry" in mesh else ("length", "area", "volume")[mesh["dimension"] - 1]
    measure = f"{kind} {number(mesh['measure'], 6)}"
    versions = [f"{_LIBRARIES.get(name, name)} {text}".strip() for name, text in summary["versions"].items()]
    facts = [
        ("Mesh", f"longest edge {number(mesh['h'])}, {measure}"),
        ("Linear solver", f"{linear['method']}; {linear['solves']:,} solves, {linear['iterations']:,} iterations"),
        ("Ranks", f"{summary['ranks']}, with a peak memory of {number(summary['peak_memory'] / 1e9, 3)} GB in all"),
        ("Versions", ", ".join(versions)),
    ]
    if "method" in summary:
        facts.insert(0, ("Method", f"{summary['method']}; coarse level: {summary['coarse_level']}"))
    return facts
