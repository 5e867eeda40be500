"""The summary of all cases, from their own."""

from collections.abc import Mapping, Sequence
from typing import Any

from tao_ocp.results.bindings import SIDES
from tao_ocp.runs.cases.fit import name_in_case
from tao_ocp.runs.cases.members import Member
from tao_ocp.runs.cases.survey import Survey

Record = dict[str, Any]


def joint_summary(title: str, members: Sequence[Member], summaries: Sequence[Record]) -> Record:
    """Where it does not speak of all cases, it is that of the first."""
    first = summaries[0]
    terms = _terms(members, summaries)
    summary = {key: value for key, value in first.items() if key not in ("violation_at", "fit")}
    summary |= {"title": title, "terms": terms, "objective": sum(terms.values()) if terms else None}
    worst = max(summaries, key=lambda own: own["violation"])
    summary |= {key: worst[key] for key in ("violation", "violation_at") if key in worst}
    own_names = {unknown.name for member in members for unknown in member.problem.unknowns if unknown.per_case}
    for key in summary.keys() & {"unknowns", "knots", "bounds"}:
        summary[key] = {name: value for name, value in first[key].items() if name not in own_names}
    for own in summaries if "unknowns" in summary else ():
        numbers = {name: value for name, value in own.get("unknowns", {}).items() if not isinstance(value, list)}
        summary["unknowns"] |= {name: value for name, value in numbers.items() if name not in own_names}
    if constraints := _constraints(members, summaries):
        summary["constraints"] = constraints
    if fits := {
        m.name: own["fit"] for m, own in zip(members, summaries, strict=True) if "fit" in own and not m.is_corner
    }:
        summary["fit"] = _fit(fits)
    if "units" in summary and fits:
        summary["units"] = _units(members, first["units"])
    summary["cases"] = {m.name: _case(m, own, own_names) for m, own in zip(members, summaries, strict=True)}
    return summary


def _terms(members: Sequence[Member], summaries: Sequence[Record]) -> dict[str, float]:
    """A misfit and a fixed penalty add up."""
    terms: dict[str, float] = {}
    for member, summary in zip(members, summaries, strict=True):
        problem = member.problem
        kinds = {cost.name: cost.over for cost in problem.costs[bool(problem.measurements) :]}
        for name, value in summary["terms"].items():
            if member.is_corner and (name in kinds or name != "penalty"):
                continue
            if kinds.get(name) == "worst":
                terms[name] = max(terms.get(name, value), value)
            else:
                terms[name] = terms.get(name, 0.0) + value * (member.share if name in kinds else 1.0)
    return terms


def _units(members: Sequence[Member], labels: Record) -> Record:
    """With those of the names that a fit gives to each case's sensors and own unknowns."""
    labels = dict(labels)
    for kind in labels.keys() & {"sensors", "unknowns"}:
        own = {
            name_in_case(name, m.name): unit for m in members if not m.is_corner for name, unit in labels[kind].items()
        }
        labels[kind] = labels[kind] | own
    return labels


def _case(member: Member, summary: Record, own_names: set[str]) -> Record:
    record = {key: summary[key] for key in ("objective", "terms")}
    record["constraints"] = summary.get("constraints", {})
    record["unknowns"] = {name: value for name, value in summary.get("unknowns", {}).items() if name in own_names}
    record["share"] = member.share
    return record | ({"of": member.base, "parameters": member.parameters} if member.is_corner else {})


def _constraints(members: Sequence[Member], summaries: Sequence[Record]) -> Record:
    by_name: dict[str, dict[str, Record]] = {}
    for member, summary in zip(members, summaries, strict=True):
        for name, record in summary.get("constraints", {}).items():
            by_name.setdefault(name, {})[member.name] = record
    return {name: _constraint(records) for name, records in by_name.items()}


def _constraint(records: Mapping[str, Record]) -> Record:
    """Each bound has the record of the case that sets it, and the sum of all cases' prices."""
    held = {case: own for case, own in records.items() if own.keys() & set(SIDES)} or records
    joint = dict(max(held.values(), key=lambda own: (own["violation"] > own["tolerance"], own["violation"])))
    if "range" in joint:
        joint["range"] = [pick(own["range"][end] for own in held.values()) for end, pick in enumerate((min, max))]
    for side in SIDES:
        if cases := [case for case, own in held.items() if side in own]:
            setting = max(cases, key=lambda case: _tightness(held[case], side))
            price = _sum([held[case][side]["price"] for case in cases])
            joint[side] = held[setting][side] | {"price": price, "case": setting}
    joint["active"] = any(own["active"] for own in held.values())
    joint["price"] = _sum([own["price"] for own in held.values()])
    return joint


def _tightness(record: Record, side: str) -> tuple[float, float, bool, float]:
    """A case that passes a bound comes first, then the dearest, and then the one whose values go furthest."""
    is_passed = record["violation"] > record["tolerance"] and record.get("violation_at", {}).get("bound", side) == side
    lowest, highest = record.get("range", (0.0, 0.0))
    furthest = highest if side == "upper" else -lowest
    return record["violation"] * is_passed, record[side]["price"] or 0.0, record[side]["active"], furthest


def _sum(prices: Sequence[Any]) -> float | None:
    return None if None in prices else sum(prices)


def _fit(fits: Mapping[str, Record]) -> Record:
    return {
        "chi_square": sum(fit["chi_square"] for fit in fits.values()),
        "readings": sum(fit["readings"] for fit in fits.values()),
        "weights": {},
        "sensors": {name_in_case(name, case): s for case, fit in fits.items() for name, s in fit["sensors"].items()},
    }


def tolerance_entries(members: Sequence[Member], surveys: Mapping[str, Survey], summary: Record) -> Record:
    """Collective. The summary's `tolerances` and `sensitivities`, which have the worst of all cases for each entry."""
    allowed = {name: record["tolerance"] for name, record in summary.get("constraints", {}).items()}
    worst: dict[tuple[str, str], Record] = {}
    sensitivities: dict[str, dict[str, float]] = {}
    for case, survey in surveys.items():
        for record in survey.worst(allowed):
            bound = record["constraint"], record["bound"]
            if bound not in worst or record["excess"] > worst[bound]["excess"]:
                worst[bound] = record | {"case": case}
        for name, changes in survey.sensitivities().items():
            known = sensitivities.setdefault(name, {})
            known |= {key: max(change, known.get(key, 0.0), key=abs) for key, change in changes.items()}
    intervals = {t.name: [t.lower, t.upper] for member in reversed(members) for t in member.problem.tolerances}
    tolerances = {
        "intervals": intervals,
        "holds": all(record["holds"] for record in worst.values()),
        "worst": list(worst.values()),
        "points": sum(survey.points for survey in surveys.values()),
    }
    return {"tolerances": tolerances, "sensitivities": sensitivities}
