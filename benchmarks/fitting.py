"""Fits to synthetic readings: a quenched bar whose conductivity curve and film coefficient are sought."""

from pathlib import Path
from typing import Any

import numpy as np

import tao_ocp

Document = dict[str, Any]
TRUTH = {"k0": 45.0, "k1": 38.0, "k2": 30.0, "k3": 26.0, "h": 900.0}
_LENGTH, _END = 0.04, 300


def quench(sensors: int, cells: int, steps: int) -> Document:
    """It is heated at one end with a known flux, and cooled at the other. The names of `TRUTH` are left open."""
    return {
        "mesh": {"box": [[0], [_LENGTH]], "cells": cells},
        "time": {"end": _END, "steps": steps, "scheme": "crank-nicolson"},
        "curves": {"k": [[20, "k0"], [170, "k1"], [320, "k2"], [470, "k3"]]},
        "equation": {"capacity": 4e6, "diffusion": "k(state)", "initial": 20},
        "boundary": [
            {"on": "xmin", "flux": f"4.5e5 * sin(pi * t / {_END})^2"},
            {"on": "xmax", "flux": "h * (20 - state)"},
        ],
        "sensors": {f"tc{index}": {"at": [place]} for index, place in enumerate(np.linspace(0, _LENGTH, sensors))},
    }


def exact_readings(document: Document, count: int) -> np.ndarray:
    """On four times the cells and steps. A row holds a time and each sensor."""
    finer = {
        "parameters": TRUTH,
        "mesh.cells": 4 * document["mesh"]["cells"],
        "time.steps": 4 * document["time"]["steps"],
    }
    times = np.linspace(0, _END, count)
    with tao_ocp.simulate(tao_ocp.load(document | {"parameters": TRUTH}, finer)) as result:
        return np.column_stack([times, *(np.interp(times, result.times, course) for course in result.sensors.values())])


def with_readings(document: Document, exact: np.ndarray, noise: float, seed: int, path: Path) -> Document:
    rows = exact + noise * np.random.default_rng(seed).standard_normal(exact.shape) * (np.arange(exact.shape[1]) > 0)
    np.savetxt(path, rows, "%.8g", ",", header=",".join(["t", *document["sensors"]]), comments="")
    sensors = {
        name: sensor | {"measured": {"file": str(path), "column": name}, "noise": noise}
        for name, sensor in document["sensors"].items()
    }
    unknowns = {name: {"lower": 1, "initial": 500 if name == "h" else 35} for name in TRUTH}
    return document | {"sensors": sensors, "unknowns": unknowns}


def covered(summary: Document) -> list[bool]:
    """For each unknown, whether its 95% interval holds the true value."""
    errors = summary["fit"]["standard_errors"]
    return [abs(summary["unknowns"][name] - value) <= 1.96 * errors[name] for name, value in TRUTH.items()]
