"""Small problems with cases or tolerances, whose answers can be found by hand."""

import numpy as np

LUMP = {"box": [[0], [1]], "cells": 2}
# Time and reading, from Rooney and Biegler (2001).
OXYGEN = [(1, 8.3), (2, 10.3), (3, 19.0), (4, 16.0), (5, 15.6), (7, 19.8)]
NOISE = 2.549032


def two_loads(steps=200, **more):
    """y' + loss y = u from 0, which must end between 0.9 and 1.1 for a loss of 1 and of 2."""
    return {
        "parameters": {"loss": 1},
        "cases": {"light": {"parameters": {"loss": 1}}, "heavy": {"parameters": {"loss": 2}}},
        "mesh": LUMP,
        "time": {"end": 1, "steps": steps, "scheme": "crank-nicolson"},
        "equation": {"reaction": "loss * state", "source": "u"},
        "unknowns": {"u": {"varies": "time"}},
        "sensors": {"load": {"mean": "state"}},
        "cost": [{"of": "u^2"}],
        "constraint": [{"name": "window", "of": "load", "when": "end", "lower": 0.9, "upper": 1.1}],
    } | more


def two_loads_optimum():
    """J and the prices of `light` and `heavy`. The least u is a sum of the two responses exp(-loss (1 - t))."""
    rates = np.add.outer([1, 2], [1, 2])
    ends = np.array([1.1, 0.9])
    factors = np.linalg.solve((1 - np.exp(-rates)) / rates, ends)
    return ends @ factors, *np.abs(2 * factors)


def levels(**more):
    """The steady state is gain × q, and should be `aim`."""
    return {
        "parameters": {"gain": 1, "aim": 1},
        "cases": {"a": {}, "b": {"parameters": {"gain": 3}}},
        "mesh": LUMP,
        "equation": {"reaction": "state", "source": "gain * q"},
        "unknowns": {"q": {"initial": 2}},
        "sensors": {"level": {"mean": "state"}},
        "cost": [{"name": "miss", "of": "(state - aim)^2", "on": "domain"}],
    } | more


def wall(**more):
    """Its hot face is at q (1/h + 0.01/k)."""
    return {
        "parameters": {"h": 200, "k": 10},
        "tolerances": {"h": [100, 400], "k": [8, 12]},
        "mesh": {"box": [[0], [0.01]], "cells": 4},
        "equation": {"diffusion": "k"},
        "boundary": [{"on": "xmin", "flux": "q"}, {"on": "xmax", "flux": "-h * state"}],
        "unknowns": {"q": {"lower": 0, "initial": 1000}},
        "cost": [{"of": "-q"}],
        "constraint": [{"name": "cap", "of": "state", "on": "domain", "upper": 100}],
    } | more


def oxygen(file, **more):
    return {
        "mesh": LUMP,
        "time": {"end": 7, "steps": 56, "scheme": "crank-nicolson"},
        "equation": {"reaction": "r * (state - A)"},
        "unknowns": {"A": {"initial": 15}, "r": {"lower": 0.01, "initial": 0.5}},
        "sensors": {"demand": {"at": [0.5], "measured": {"file": file}, "noise": NOISE}},
    } | more


def plate(cells=6, steps=8):
    """A radiating plate whose conductivity rises with its temperature, heated at two edges. It has 8 tolerances."""
    values = {"k": 20, "rise": 2e-3, "c": 3e6, "h": 30, "eps": 0.6, "left": 1, "below": 1, "start": 300}
    spreads = {"k": 0.1, "rise": 0.3, "c": 0.03, "h": 0.3, "eps": 0.2, "left": 0.03, "below": 0.03, "start": 0.02}
    ramps = {"varies": "time", "knots": 4, "lower": 0, "upper": 3e5, "initial": 5e4}
    return {
        "parameters": values,
        "tolerances": {
            name: [value * (1 - spreads[name]), value * (1 + spreads[name])] for name, value in values.items()
        },
        "mesh": {"box": [[0, 0], [0.04, 0.03]], "cells": cells},
        "time": {"end": 400, "steps": steps},
        "equation": {"capacity": "c", "diffusion": "k * (1 + rise * (state - 300))", "initial": "start"},
        "boundary": [
            {"on": "xmin", "flux": "left * p"},
            {"on": "ymin", "flux": "below * q"},
            {"on": ["xmax", "ymax"], "flux": "h * (300 - state) + eps * 5.67e-8 * (300^4 - state^4)"},
        ],
        "unknowns": {"p": ramps, "q": ramps},
        "sensors": {"hot": {"at": [0, 0]}, "cold": {"at": [0.04, 0.03]}},
        "cost": [{"name": "effort", "of": "1e-10 * (p^2 + q^2)"}],
        "constraint": [
            {"name": "cap", "of": "state", "on": "domain", "upper": 810},
            {"name": "through", "of": "cold", "when": "end", "lower": 660},
            {"name": "spread", "of": "hot - cold", "upper": 125},
        ],
    }
