"""What a result says of its cases and its tolerances, in words."""

from collections.abc import Mapping
from typing import Any

from tao_ocp.problem.hints import listed
from tao_ocp.problem.sections.units import difference
from tao_ocp.results.units import Units

Record = dict[str, Any]
_MOST_NAMED = 8
_MOST_BOUNDS = 4


def point_in_words(parameters: Mapping[str, float], units: Units) -> str:
    return ", ".join(f"{name} = {units.amount(value, '', 5)}" for name, value in parameters.items())


def stated_cases(summary: Record) -> list[str]:
    """The names of the file's own cases, without the corners that its tolerances have added."""
    return [name for name, record in summary.get("cases", {}).items() if "of" not in record]


def of_cases(summary: Record, units: Units) -> list[tuple[str, str]]:
    """A name and a sentence for the cases, and for the cost of robustness."""
    cases = summary.get("cases", {})
    stated = stated_cases(summary)
    found = []
    if len(stated) > 1:
        names = stated[:_MOST_NAMED] + [f"{len(stated) - _MOST_NAMED:,} more"] * (len(stated) > _MOST_NAMED)
        found.append(("cases", f"{listed(names)}."))
    if (nominal := summary.get("tolerances", {}).get("nominal_objective")) is None:
        return found
    if (corners := len(cases) - len(stated)) == 0:
        return [*found, ("robustness", "It costs nothing, as the nominal optimum needs no further case.")]
    extra = summary["objective"] - nominal
    share = f", or {units.amount(100 * extra / abs(nominal), '', 3)}%" if nominal else ""
    text = f"It costs {units.amount(extra, difference(units.objective))}{share}: without the tolerances, the optimum "
    text += f"is {units.amount(nominal, units.objective, 5)}. It takes {corners:,} further case{'s' * (corners > 1)}."
    return [*found, ("robustness", text)]


def of_tolerances(summary: Record, units: Units) -> list[tuple[str, str, str]]:
    """Whether the recipe holds throughout them, and what matters most: each a subject, a text and a tone."""
    if not (record := summary.get("tolerances")) or not record["worst"]:
        return []
    searched = f"{record['points']:,} points of them were simulated."
    broken = [worst for worst in record["worst"] if not worst["holds"]]
    if broken:
        passed = " ".join(_passed(worst, summary, units) for worst in broken[:_MOST_BOUNDS])
        more = f" So do {len(broken) - _MOST_BOUNDS:,} more." * (len(broken) > _MOST_BOUNDS)
        found = [("Tolerances", f"The limits do not hold throughout them. {passed}{more}", "bad")]
    else:
        found = [("Tolerances", f"The limits hold throughout them; {searched}", "good")]
    names = list(dict.fromkeys(worst["constraint"] for worst in broken or record["worst"]))
    if parts := [text for name in names if (text := _matters_most(name, summary, units))]:
        found.append(("What matters most", f"{'; '.join(parts[:_MOST_BOUNDS])}.", "plain"))
    return found


def changes_of(constraint: str, summary: Record) -> dict[str, float]:
    """A constraint's sensitivities, which have another key if a cost has its name."""
    known = summary["sensitivities"]
    return dict(known.get(f"{constraint} (constraint)") or known.get(constraint, {}))


def _passed(worst: Record, summary: Record, units: Units) -> str:
    amount = units.amount(worst["excess"], difference(units.of("constraints", worst["constraint"])))
    is_one = len(stated_cases(summary)) <= 1
    place = point_in_words(worst["parameters"], units) + f", in the case {worst['case']}" * (not is_one)
    return f"{worst['constraint']} passes its {worst['bound']} bound by {amount} at {place}."


def _matters_most(constraint: str, summary: Record, units: Units) -> str:
    changes = changes_of(constraint, summary)
    if not any(changes.values()):
        return ""
    name = max(changes, key=lambda name: abs(changes[name]))
    amount = units.amount(changes[name], difference(units.of("constraints", constraint)), 3)
    return f"{name}, whose interval moves {constraint} by {amount}"
