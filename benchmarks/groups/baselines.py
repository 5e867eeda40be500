"""Against other programs."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

from devices import devices, solved
from measure import HERE, own_function, peer_record, peer_seconds, run

from groups.registry import Row, group

LINEAR_DEVICES = ("05", "13", "32", "41", "44")


def against(
    peer: str, program: str, problem: str, size: tuple[int, int], target: int, *, same_optimum: bool = True
) -> Row:
    words = ("solve", problem, f"mesh.cells={size[0]}", f"time.steps={size[1]}")
    optimum = run(*words)["objective"]
    ours, theirs = run(*words, report=True), peer_seconds(program, *size, optimum if same_optimum else None)
    label = f"{Path(problem).stem}, {size[0]} cells, {size[1]} steps: {peer} ({theirs:.1f} s)"
    return f"{label} over tao_ocp ({ours['process']:.1f} s)", theirs / ours["process"], ">=", target


@group
def peer() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_bench_heat.py", "bench-heat", (64, 64), 25)


@group
def peer_large() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_bench_heat.py", "bench-heat", (128, 128), 130)


@group
def peer_cube() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_bench_cube.py", "bench-cube", (32, 32), 100)


@group
def scipy_script() -> Iterator[Row]:
    yield against("the SciPy script", "scipy_bench_heat.py", "bench-heat", (128, 128), 8)


@group
def semilinear() -> Iterator[Row]:
    yield against(
        "dolfinx-adjoint", "dolfinx_semilinear_heat.py", "semilinear-heat", (128, 128), 12, same_optimum=False
    )


@group
def radiating() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_radiating_plate.py", str(HERE / "radiating-plate.toml"), (126, 32), 30)


@group
def fire() -> Iterator[Row]:
    run("simulate", "fire-column", "time.steps=100")
    ours, theirs = run("simulate", "fire-column"), peer_record("dolfinx_fire_column.py", 32, 720)["seconds_total"]
    label = f"fire-column, simulated: DOLFINx ({theirs:.1f} s) over tao_ocp ({ours['process']:.1f} s)"
    yield label, theirs / ours["process"], ">=", 5


@group
def against_ipopt() -> Iterator[Row]:
    ipopt = own_function("ipopt")
    named = {device.name: device for device in devices()}
    for name, factor in (*((name, 1) for name in LINEAR_DEVICES), (LINEAR_DEVICES[0], 2)):
        problem = named[name].refined(factor)
        theirs, ours = ipopt(problem), solved(problem)
        if not math.isclose(theirs["objective"], ours["objective"], rel_tol=1e-3):
            sys.exit(f"device {name}: Ipopt found {theirs['objective']}, and tao_ocp {ours['objective']}")
        label = f"device {name}, {ours['mesh']['nodes']:,} nodes: Ipopt ({theirs['seconds']:.1f} s) over tao_ocp"
        yield label, theirs["seconds"] / ours["seconds"]["solve"], ">=", 30
