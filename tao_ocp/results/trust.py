"""How far a result can be trusted, in words."""

from typing import Any, NamedTuple

from tao_ocp.problem.sections.units import difference
from tao_ocp.results.robustness import of_tolerances
from tao_ocp.results.units import Units

Record = dict[str, Any]
_CAUSES = {"space": "the mesh", "time": "the steps"}
_MOST_NAMED = 5


class Statement(NamedTuple):
    subject: str
    text: str
    tone: str = "plain"
    """Or "good" or "bad"."""


def trust(summary: Record, folder: str = "FOLDER") -> list[Statement]:
    units = Units(summary)
    found = [Statement(*parts) for parts in of_tolerances(summary, units)]
    if not (accuracy := summary.get("accuracy")):
        return found
    steady = summary["time"] is None
    if (errors := accuracy.get("objective")) and (known := _known(errors, steady)):
        size, whole = abs(summary["objective"]), sum(known.values())
        as_share = max(map(abs, (whole, *known.values()))) < size

        def amount(error: float) -> str:
            return f"{100 * error / size:+.2g}%" if as_share else _with(f"{error:+.2g}", units.objective)

        text = f"Refined without end, it would change by about {amount(whole)}{_split(known, amount, steady)}."
        found.append(Statement("Error of J", text))
    if (errors := accuracy.get("state")) and (known := _known(errors, steady)) and errors["total"] is not None:
        place = f" at {units.place(errors['place'])}" if errors.get("place") else ""
        when = "" if errors.get("time_at") is None else f" for t = {units.moment(errors['time_at'])}"
        total = _with(f"{errors['total']:.2g}", difference(units.state))
        text = f"About {total}{_split(known, '{:.2g}'.format, steady)}; the most is{place}{when}."
        found.append(Statement("Error of the state", text.replace("; the most is.", ".")))
    found += _of_sensors(accuracy.get("sensors", {}), steady, units)
    found += _of_numbers(accuracy.get("unknowns", {}), summary, folder)
    return found + _of_constraints(summary, accuracy, folder)


def _with(number: str, unit: str) -> str:
    return f"{number} {unit}".rstrip()


def _of_sensors(records: Record, steady: bool, units: Units) -> list[Statement]:
    """Those that move most for their size."""
    moves = {name: record for name, record in records.items() if record["total"] is not None}
    if not moves:
        return []
    names = sorted(moves, key=lambda name: -abs(moves[name]["total"]) / (abs(moves[name]["value"] or 0) or 1e-300))
    parts = []
    for name in names[:_MOST_NAMED]:
        record = moves[name]
        unit = units.of("sensors", name)
        move = _with(f"{record['total']:+.2g}", difference(unit))
        value = "" if record["value"] is None else f" from {units.amount(record['value'], unit)}"
        parts.append(f"{name} by {move}{value}" + ("" if steady else f" at t = {units.moment(record['time_at'])}"))
    return [Statement("Error of the sensors", f"Refining would move {_joined(parts, len(names))}.")]


def _of_numbers(records: Record, summary: Record, folder: str) -> list[Statement]:
    if not records:
        return []
    subject = "Error of the fitted numbers"
    steady = summary["time"] is None
    known = {name: _known(record, steady) for name, record in records.items()}
    causes = list(next(iter(known.values())))
    if not causes:
        text = f"The standard errors leave out that of the mesh{' and the steps' * (not steady)}."
        return [Statement(subject, f"{text} tao-ocp verify {folder} finds it.")]
    moves = {name: sum(parts.values()) for name, parts in known.items()}
    ratios = {name: abs(move) / (summary["fit"]["standard_errors"][name] or 1e-300) for name, move in moves.items()}
    names = sorted(moves, key=lambda name: -ratios[name])
    units = Units(summary)
    each = [_with(f"{name} by {moves[name]:+.2g}", difference(units.of("unknowns", name))) for name in names]
    parts = _joined(each[:_MOST_NAMED], len(names))
    if steady or len(causes) == 2:
        return [Statement(subject, f"Refining would move {parts}.")]
    return [
        Statement(subject, f"Refining {_CAUSES[causes[0]]} alone would move {parts}; tao-ocp verify finds the rest.")
    ]


def _joined(parts: list[str], count: int) -> str:
    return ", ".join(parts) + f"; summary.json has {count - len(parts):,} more" * (count > len(parts))


def _known(errors: Record, steady: bool) -> dict[str, float]:
    return {cause: errors[cause] for cause in ("space", "time")[: 2 - steady] if errors.get(cause) is not None}


def _split(known: dict[str, float], amount: Any, steady: bool) -> str:
    if len(known) == 2:
        return " (" + ", ".join(f"{amount(error)} from {_CAUSES[cause]}" for cause, error in known.items()) + ")"
    return "" if steady else f" from {_CAUSES[next(iter(known))]} alone; tao-ocp verify finds the rest"


def _of_constraints(summary: Record, accuracy: Record, folder: str) -> list[Statement]:
    if not (stated := summary.get("constraints")):
        return []
    if "constraints" not in accuracy:
        text = f"They are met on this mesh and these steps. tao-ocp verify {folder} replays the result on finer ones."
        return [Statement("Constraints", text)]
    how = "On a finer mesh and finer steps" if summary["time"] else "On a finer mesh"
    passed = {name: amount for name, amount in accuracy["constraints"].items() if amount > stated[name]["tolerance"]}
    if not passed:
        return [Statement("Constraints", f"{how}, they hold too.", "good")]
    worst = sorted(passed, key=lambda name: stated[name]["tolerance"] / passed[name])[:5]
    units = Units(summary)
    excesses = (
        _with(f"{name} is passed by {passed[name]:.2g}", difference(units.of("constraints", name))) for name in worst
    )
    amounts = (
        f"{text} (tolerance {stated[name]['tolerance']:.2g})" for name, text in zip(worst, excesses, strict=True)
    )
    if "levels" in accuracy:
        return [Statement("Constraints", f"{how}, {', and '.join(amounts)}.")]
    return [Statement("Constraints", f"{how}, {', and '.join(amounts)}. Leave a margin, or add [accuracy].", "bad")]
