"""Seeded random problems as engineers state them: least time, least energy, a dose, a film coefficient, and ramps.

Their limits are drawn in proportion to the body's own scales, so nearly all can be met.
"""

import csv
import math
import random
from functools import cache
from typing import Any

from measure import HERE

Document = dict[str, Any]
COUNT = 60


class _Body:
    def __init__(self, draw: random.Random) -> None:
        self.draw = draw
        self.length = self.between(0.01, 0.3)
        self.conductivity, self.capacity = self.between(0.5, 100), self.between(1e6, 5e6)
        self.time = self.length**2 * self.capacity / self.conductivity
        self.film = self.conductivity / self.length

    def between(self, low: float, high: float) -> float:
        return math.exp(self.draw.uniform(math.log(low), math.log(high)))

    def bar(self, end: Any, initial: float, flux: str, span: float) -> Document:
        """Heated or cooled at its outer end. The material changes over a `span` of temperature."""
        draw = self.draw
        symmetry = draw.choice([{}, {"symmetry": "cylindrical"}, {"symmetry": "spherical"}])
        capacity, diffusion = (
            draw.choice([value, f"{value} * (1 + {draw.uniform(-0.3, 0.6)} * state / {span})"])
            for value in (self.capacity, self.conductivity)
        )
        scheme = draw.choice(["dg0", "dg0", "crank-nicolson"])
        return {
            "mesh": {"box": [[0], [self.length]], "cells": draw.randint(8, 20), **symmetry},
            "time": {"end": end, "steps": draw.choice([24, 48]), "scheme": scheme},
            "equation": {"capacity": capacity, "diffusion": diffusion, "initial": initial},
            "boundary": [{"on": "xmax", "flux": flux}],
            "sensors": {"core": {"at": [0]}, "skin": {"at": [self.length]}, "bulk": {"mean": "state"}},
        }

    def schedule(self, lower: float, upper: float, knots: float = 0.3) -> Document:
        """Knots lie on the levels, since the peer does not cut a step at one."""
        table = {"varies": "time", "lower": lower, "upper": upper, "initial": self.draw.uniform(lower, upper)}
        return table | ({"knots": self.draw.choice([4, 5, 7, 9])} if self.draw.random() < knots else {})


def _least_time(body: _Body) -> Document:
    goal, film = body.between(200, 1000), body.between(0.5, 5) * body.film
    radiation = body.draw.choice([0, film / 4 / (goal + 273) ** 3])
    flux = f"{film} * (wall - state) + {radiation} * ((wall + 273)^4 - (state + 273)^4)"
    duration = {"lower": body.time / 50, "upper": 60 * body.time, "initial": body.between(0.5, 20) * body.time}
    rate = body.between(1, 10) * goal / body.time
    return body.bar("duration", 20, flux, goal) | {
        "unknowns": {"duration": duration, "wall": body.schedule(20, body.between(1.1, 1.6) * goal)},
        "cost": [{"of": "duration", "when": "end"}],
        "constraint": [
            {"of": "skin - core", "upper": body.between(0.1, 0.4) * goal},
            {"of": "diff(wall, t)", "lower": -rate, "upper": rate},
            {"of": "state", "on": "domain", "when": "end", "lower": goal, "upper": body.between(1.02, 1.2) * goal},
        ],
    }


def _least_energy(body: _Body) -> Document:
    draw, length, rise = body.draw, body.length, body.between(50, 400)
    names, end = [f"zone{index}" for index in range(draw.randint(2, 3))], body.between(2, 6) * body.time
    rating = body.between(2.5, 6) * body.capacity * length * rise / end
    zones = " + ".join(f"{name} * exp(-(x / {length} - {index + 0.5})^2)" for index, name in enumerate(names))
    loss = f"{body.between(0.02, 0.2) * body.film} * (20 - state) * (1 + {draw.choice([0, 0.5])} * state / {rise})"
    return {
        "mesh": {"box": [[0, 0], [len(names) * length, length]], "cells": [3 * len(names), 3], "element": "Q1"},
        "time": {"end": end, "steps": 24},
        "equation": {"capacity": body.capacity, "diffusion": body.conductivity, "initial": 20},
        "boundary": [{"on": ["xmax", "ymin"], "flux": loss}, {"on": "ymax", "flux": zones}],
        "unknowns": {name: body.schedule(0, rating, 0.1) for name in names},
        "cost": [{"of": " + ".join(names)}],
        "constraint": [
            {"of": " + ".join(names), "upper": draw.uniform(0.6, 0.9) * len(names) * rating},
            {"of": "state", "on": "ymin", "when": "end", "lower": 20 + rise},
            {"of": "state", "on": "ymax", "upper": 20 + body.between(1.4, 2.5) * rise},
        ],
    }


def _dose(body: _Body) -> Document:
    end, flux = body.between(2.5, 5) * body.time, f"{body.between(5, 40) * body.film} * (steam - state)"
    return body.bar(end, body.draw.uniform(20, 80), flux, 400) | {
        "unknowns": {"steam": body.schedule(20, body.draw.uniform(128, 140), 0.7)},
        "cost": [{"of": f"10^((state - 100) / {body.draw.uniform(25, 40)})", "on": "domain"}],
        "constraint": [
            {"of": "10^((core - 121.1) / 10)", "when": "total", "lower": body.between(0.01, 0.08) * end},
            {"of": "core", "when": "end", "upper": body.draw.uniform(80, 110)},
        ],
    }


def _film_coefficient(body: _Body) -> Document:
    hot, most = body.between(300, 1500), body.between(3, 20) * body.film
    goal = body.draw.uniform(0.3, 0.6) * hot
    return body.bar(body.between(1.5, 4) * body.time, hot, "h * (20 - state)", hot) | {
        "unknowns": {"h": body.schedule(0, most)},
        "cost": [{"of": body.draw.choice(["h^2", "h", f"h^2 + {body.time**2 / 9} * diff(h, t)^2"])}],
        "constraint": [
            {"of": "bulk", "when": "end", "upper": goal},
            {"of": "skin", "lower": body.draw.uniform(0.75, 0.9) * goal},
        ],
    }


def _ramps(body: _Body) -> Document:
    peak, end = body.between(200, 900), body.between(2, 8) * body.time
    rate = body.between(2, 6) * peak / end
    return body.bar(end, 20, f"{body.between(1, 10) * body.film} * (oven - state)", peak) | {
        "unknowns": {"oven": body.schedule(20, body.between(1, 1.5) * peak, 1.0)},
        "cost": [{"of": f"(core - 20 - {peak} * sin(pi * t / {end})^2)^2"}],
        "constraint": [
            {"of": "diff(oven, t)", "lower": -rate / 2, "upper": rate},
            {"of": "diff(state, t)", "on": "xmax", "upper": rate},
            {"of": "skin - core", "lower": -0.15 * peak, "upper": body.between(0.1, 0.3) * peak},
        ],
    }


def application(seed: int) -> Document:
    return (_least_time, _least_energy, _dose, _film_coefficient, _ramps)[seed % 5](_Body(random.Random(seed)))


@cache
def peer_optima() -> dict[int, float]:
    """By seed, where Ipopt succeeded on the whole space-time system of the same discrete problem."""
    with (HERE / "devices/applications.tsv").open() as file:
        return {int(row["seed"]): float(row["objective"]) for row in csv.DictReader(file, delimiter="\t")}


def is_no_worse(seed: int, summary: Document) -> bool:
    """Than the peer's, with room for the two programs' quadrature rules."""
    return bool(summary["converged"]) and summary["objective"] <= 1.003 * peer_optima().get(seed, math.inf)
