"""One problem on several numbers of ranks: the runs, and the figures that compare them."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tao_ocp.errors import TaoOcpError, input_error
from tao_ocp.problem import MeshSpec, Problem
from tao_ocp.results import layout
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.sizing import mesh_size

Record = dict[str, Any]


@dataclass(frozen=True)
class ScalingRun:
    ranks: int
    settings: tuple[str, ...]
    """What makes this run's problem out of the stated one."""
    problem: Problem
    folder: Path

    @property
    def log(self) -> Path:
        return self.folder.with_suffix(".log")


def rank_counts(text: str) -> list[int]:
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() and len(word) < 9 and int(word) > 0 for word in words):
        raise input_error("--ranks", f"{text!r} is not a list of positive whole numbers", "write it like 1,2,4,8")
    if len(counts := sorted({int(word) for word in words})) < 2:
        raise input_error("--ranks", "has only one count, so there is nothing to compare", "write it like 1,2,4,8")
    return counts


def plan(
    problem: Problem, counts: Sequence[int], folder: Path, *, weak: bool, allow_commands: bool = False
) -> list[ScalingRun]:
    """The stated problem belongs to the first count."""
    dim = (problem.mesh.dimension or mesh_size(problem.mesh, allow_commands=allow_commands).dim) if weak else 0
    runs = []
    for ranks in counts:
        changes = _grown(problem.mesh, dim, ranks / counts[0]) if weak and ranks > counts[0] else {}
        settings = tuple(f"{key}={value}" for key, value in changes.items())
        runs.append(ScalingRun(ranks, settings, problem.with_settings(changes), folder / f"ranks-{ranks}"))
    return runs


def _grown(mesh: MeshSpec, dim: int, growth: float) -> dict[str, object]:
    """Settings for a mesh with `growth` times the cells."""
    factor = growth ** (1 / dim)
    if mesh.cells is not None:
        return {"mesh.cells": [round(count * factor) for count in mesh.cells]}
    # Refining is done in parallel, so it takes as much of the growth as it can.
    halvings = math.floor(math.log2(factor) + 1e-9)
    changes: dict[str, object] = {"mesh.refine": mesh.refine + halvings} if halvings else {}
    if math.isclose(factor, 2**halvings):
        return changes
    if mesh.size is None or (mesh.file is not None and mesh.file.suffix.lower() == ".msh"):
        cause = f"this mesh can only be refined, which multiplies its cells by {2**dim}, not by {growth:g}"
        raise input_error("--ranks", cause, f"use counts like 1,{2**dim},{4**dim}, or a geometry with mesh.size")
    return changes | {"mesh.size": float(f"{mesh.size * 2**halvings / factor:.6g}")}


def gather(runs: Sequence[ScalingRun], *, weak: bool, failed: Sequence[int] = ()) -> Record:
    """The content of scaling.json. An earlier result does not stand in for a run that has `failed`."""
    summaries = {run.ranks: summary for run in runs if run.ranks not in failed and (summary := _summary_of(run))}
    if not summaries:
        raise TaoOcpError(f"{runs[0].folder.parent} holds no result of this problem on these numbers of ranks")
    first = next(iter(summaries.values()))
    notes = [f"There is no result for {run.ranks} ranks; see {run.log}." for run in runs if run.ranks not in summaries]
    for ranks, summary in summaries.items():
        if not summary["converged"]:
            notes.append(f"The run on {ranks} ranks has not converged: {summary['reason']}.")
    if crowded := [str(ranks) for ranks, summary in summaries.items() if summary["cores"] < ranks]:
        notes.append(f"The runs on {', '.join(crowded)} ranks shared cores: their counts hold, their times do not.")
    return {
        "format": layout.FORMAT,
        "command": "scale",
        "title": runs[0].problem.title,
        "kind": "weak" if weak else "strong",
        "notes": notes,
        "runs": [_figures(summary, first) for summary in summaries.values()],
    }


def _summary_of(run: ScalingRun) -> Record | None:
    try:
        with closing(StoredResult(run.folder)) as stored:
            fits = stored.problem_text == run.problem.to_toml() and stored.summary["ranks"] == run.ranks
            return stored.summary if fits else None
    except TaoOcpError:
        return None


def _figures(summary: Record, first: Record) -> Record:
    spread, linear = summary["per_rank"], summary["linear_solver"]
    return {
        "ranks": summary["ranks"],
        "nodes": summary["mesh"]["nodes"],
        **summary["seconds"],
        "efficiency": _cost(first, "total") / _cost(summary, "total"),
        "solve_efficiency": _cost(first, "solve") / _cost(summary, "solve"),
        **{name: summary[name] for name in ("iterations", "sweeps")},
        "linear_iterations": linear["iterations"] / max(linear["solves"], 1),
        "imbalance": max(spread[name]["most"] / spread[name]["mean"] for name in ("nodes", "cells")) - 1,
        "halo": spread["halo"]["most"],
        "mean_memory": round(spread["memory"]["mean"]),
        "most_memory": spread["memory"]["most"],
        "linear_solver": linear["method"],
        **{name: summary[name] for name in ("objective", "converged")},
    }


def _cost(summary: Record, phase: str) -> float:
    """Rank-seconds a node, which perfect scaling keeps constant, whether strong or weak."""
    return float(summary["seconds"][phase] * summary["ranks"] / summary["mesh"]["nodes"])
