"""The tables of the four papers, for scripts/reproduce-papers and tests/papers.

`paper` values are the authors'. `check` values come from an independent serial solver of the same discrete problems.
"""

from dataclasses import dataclass, field

Column = tuple[float | None, ...]

ZHANG = (
    "Zhang, Zhao and Hou: A priori error estimates of Crank-Nicolson finite element method for parabolic optimal "
    "control problems"
)
NEITZEL = (
    "Neitzel and Vexler: A priori error estimates for space-time finite element discretization of semilinear "
    "parabolic optimal control problems"
)
CASAS = (
    "Casas, Mateos and Rösch: Numerical approximation of control problems of non-monotone and non-coercive "
    "semilinear elliptic equations"
)
DECKELNICK = (
    "Deckelnick and Hinze: Variational discretization of parabolic control problems in the presence of pointwise "
    "state constraints"
)


@dataclass(frozen=True)
class Series:
    """Runs of one bundled example, coarsest first."""

    source: str
    caption: str
    example: str
    vary: dict[str, tuple[float, ...]]
    quick: int
    """How many levels are made without --full."""
    settings: dict[str, object] = field(default_factory=dict)
    paper: dict[str, Column] = field(default_factory=dict)
    check: dict[str, Column] = field(default_factory=dict)
    tolerance: float = 0.003
    """Of the errors, relative to `check`."""
    paper_orders: dict[str, float] = field(default_factory=dict)
    """On the last level."""
    wandering: tuple[str, ...] = ()
    """Errors whose order wanders from level to level, and is fitted over the last three."""
    also: tuple[str, ...] = ()
    """Figures to show that have no value to compare with."""
    axis: str = "h"

    @property
    def levels(self) -> int:
        return len(next(iter(self.vary.values())))

    def at(self, level: int) -> dict[str, object]:
        return self.settings | {key: values[level] for key, values in self.vary.items()}

    def levels_of_order(self, error: str) -> int:
        return 3 if error in self.wandering else 2


def _cells_and_steps(*counts: int) -> dict[str, tuple[float, ...]]:
    return {"mesh.cells": counts, "time.steps": counts}


def _heat_bounded(space: str, order: str, check: Column) -> Series:
    caption = f"Example 4.2, {space} control, whose order is {order}."
    levels, settings = _cells_and_steps(16, 32, 64), {"control.space": space}
    return Series(ZHANG, caption, "heat-bounded", levels, 2, settings, check={"control_l2": check})


def _convection(dim: int, space: str, bounded: bool, orders: tuple[float, float], **check: Column) -> Series:
    return Series(
        CASAS,
        f"Section 6, {dim}D, {space} control, {'bounded' if bounded else 'free'}.",
        {2: "convection-square", 3: "convection-cube"}[dim],
        {"mesh.cells": {2: (16, 32, 64, 128, 256), 3: (4, 8, 16, 32)}[dim]},
        quick={2: 3, 3: 2}[dim],
        settings={"control.space": space} | ({} if bounded else {"control.upper": "inf"}),
        check=check,
        # The error of a bounded P1 control lies in the cells with a kink, and so depends on the quadrature.
        tolerance=0.015 if bounded and space == "P1" else Series.tolerance,
        paper_orders={f"{name}_{norm}": 2.0 for name in ("state", "adjoint") for norm in ("l2", "linf")}
        | {"control_l2": orders[0], "control_linf": orders[1]},
        wandering=("control_l2", "control_linf") if bounded and space == "P1" else (),
    )


def _at_64_cells(error: float) -> Column:
    return (None, None, error, None, None)


SERIES = {
    "heat-smooth": Series(
        ZHANG,
        "Table 1. The paper does not say in which norm its control column is.",
        "heat-smooth",
        _cells_and_steps(4, 8, 16, 32, 64),
        quick=4,
        paper={
            "state_max_l2": (2.0642e-1, 5.5176e-2, 1.4022e-2, 3.5198e-3, 8.8308e-4),
            "adjoint_max_l2": (7.2354e-2, 1.8878e-2, 4.7778e-3, 1.1982e-3, 2.9981e-4),
            "control_l2": (4.7881e-2, 1.4729e-2, 4.0332e-3, 1.0521e-3, 2.6851e-4),
        },
        check={
            "state_max_l2": (2.0791e-1, 5.5206e-2, 1.4023e-2, 3.5199e-3, 8.8087e-4),
            "adjoint_max_l2": (7.1956e-2, 1.8748e-2, 4.7430e-3, 1.1894e-3, 2.9757e-4),
            "control_l2": (3.0348e-2, 7.9219e-3, 2.0024e-3, 5.0202e-4, 1.2559e-4),
        },
    ),
    "heat-cube": Series(
        ZHANG,
        "Table 2, in 3D.",
        "heat-cube",
        _cells_and_steps(4, 8, 16),
        quick=2,
        paper={
            "state_max_l2": (2.8584e-1, 8.6348e-2, 2.2844e-2),
            "adjoint_max_l2": (1.0483e-1, 3.1728e-2, 8.3954e-3),
            "control_l2": (8.0177e-2, 2.7952e-2, 7.9007e-3),
        },
        check={
            "state_max_l2": (2.3246e-1, 6.5035e-2, 1.6762e-2),
            "adjoint_max_l2": (8.3064e-2, 2.2733e-2, 5.8346e-3),
            "control_l2": (3.5569e-2, 9.7720e-3, 2.5039e-3),
        },
    ),
    "heat-bounded-variational": _heat_bounded("variational", "2", (8.4105e-3, 2.1558e-3, 5.5013e-4)),
    "heat-bounded-P1": _heat_bounded("P1", "3/2", (1.1502e-2, 3.6107e-3, 1.1516e-3)),
    "heat-bounded-P0": _heat_bounded("P0", "1", (3.2720e-2, 1.6333e-2, None)),
    "semilinear-steps": Series(
        NEITZEL,
        "Table 2, refining the steps, P1 control: order 1. The paper has 64 cells.",
        "semilinear-heat",
        {"time.steps": (4, 8, 16, 32)},
        quick=3,
        settings={"control.space": "P1", "mesh.cells": 32},
        paper={"control_l2": (0.79857, 0.45013, 0.23440, 0.12149)},
        check={"control_l2": (0.59614, 0.30151, 0.16669, 0.090604)},
        # On 4 steps the two differ by 2.9%, and from 16 steps on by 0.1%.
        tolerance=0.03,
        axis="step",
    ),
    "semilinear-P0": Series(
        NEITZEL,
        "Table 1, refining the mesh, P0 control: order 1, and 2 after post-processing until the error in time "
        "takes over. The paper has 4000 steps; its rows are taken in order, as their labels of h are misprinted.",
        "semilinear-heat",
        {"mesh.cells": (4, 8, 16, 32)},
        quick=2,
        settings={"control.space": "P0", "time.steps": 256},
        paper={"control_l2": (1.6573, 0.70937, 0.37983, 0.18959)},
        also=("projected_control_l2",),
        check={"control_l2": (1.4167, 0.7162, 0.37629, None)},
    ),
    "semilinear-P1": Series(
        NEITZEL,
        "Table 2, refining the mesh, P1 control: order 3/2. The paper has 2000 steps.",
        "semilinear-heat",
        {"mesh.cells": (4, 8, 16, 32)},
        quick=2,
        settings={"control.space": "P1", "time.steps": 256},
        paper={"control_l2": (0.74278, 0.33482, 0.086501, 0.034536)},
        check={"control_l2": (0.65575, 0.43934, 0.091979, 0.039805)},
    ),
    "square-P0-free": _convection(2, "P0", False, (1.0, 1.0)),
    "square-P0-bounded": _convection(2, "P0", True, (1.0, 1.0), control_l2=_at_64_cells(4.701e-4)),
    "square-P1-free": _convection(2, "P1", False, (2.0, 1.9), control_l2=_at_64_cells(2.002e-5)),
    "square-P1-bounded": _convection(
        2, "P1", True, (1.5, 1.0), state_l2=_at_64_cells(2.07e-5), control_l2=_at_64_cells(5.165e-5)
    ),
    "cube-P0-free": _convection(3, "P0", False, (1.0, 1.0)),
    "cube-P0-bounded": _convection(3, "P0", True, (1.0, 1.0)),
    "cube-P1-free": _convection(3, "P1", False, (2.0, 2.0)),
    "cube-P1-bounded": _convection(3, "P1", True, (1.8, 1.1)),
    "capped-disk-paper": Series(
        DECKELNICK,
        "Table 5.1, with steps of about h²/2, on Gmsh's meshes of about the paper's h. The orders are in the step.",
        "capped-disk",
        {"mesh.size": (0.3, 0.15, 0.075, 0.038), "time.steps": (13, 48, 184, 726)},
        quick=2,
        paper={
            "h": (0.3956, 0.2050, 0.1042, 0.0525),
            "control_l2": (0.3738, 0.0986, 0.0257, 0.0067),
            "state_l2": (0.1986, 0.0773, 0.0353, 0.0170),
        },
        axis="step",
    ),
    "capped-disk": Series(
        DECKELNICK,
        "The same problem on the levels that have check values.",
        "capped-disk",
        {"mesh.size": (0.3, 0.15, 0.1, 0.075), "time.steps": (14, 54, 120, 215)},
        quick=2,
        check={
            "h": (0.376, 0.189, 0.130, 0.097),
            "control_l2": (0.404, 0.111, 0.0515, 0.0293),
            "state_l2": (0.134, 0.0374, 0.0173, 0.00975),
        },
        # The check has three digits, and its meshes are not quite ours.
        tolerance=0.01,
        axis="step",
    ),
    "capped-disk-penalty": Series(
        DECKELNICK,
        "A fixed penalty: beyond a threshold that depends on h, raising it no longer lowers the errors.",
        "capped-disk",
        {"state_bounds.penalty": (0.01, 1, 100, 10_000, 1_000_000)},
        quick=5,
        settings={"mesh.size": 0.15, "time.steps": 54},
        also=("control_l2", "state_l2", "violation"),
        axis="state_bounds.penalty",
    ),
}
