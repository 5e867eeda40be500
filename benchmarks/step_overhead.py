"""A time step through TS, beside the multiplies and the solve that it cannot do without."""

import time
from collections.abc import Callable

from mpi4py import MPI

from tao_ocp.runs.loading import load_problem
from tao_ocp.runs.model import Model


def quickest(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def step_overhead(cells: int, steps: int = 32) -> float:
    problem = load_problem("bench-heat", {"mesh.cells": cells, "time.steps": steps, "control.initial": "x"})
    model = Model(problem, MPI.COMM_SELF, optimise=False)
    sweeps = model.sweeps
    coordinates = model.functional().coordinates
    choice = coordinates.choice(model.unknowns.vector(model.unknowns.initial.values))
    whole = quickest(lambda: sweeps.state(choice, 1e-11))

    matrix = sweeps.forward.matrix
    mass, stiffness = (operator.terms(0)[0][1].petsc for operator in (model.equation.mass, model.equation.stiffness))
    state, load = matrix.petsc.createVecs()
    control = state.duplicate()
    control.setRandom()

    def bare() -> None:
        for _ in range(steps):
            mass.mult(control, load)
            stiffness.multAdd(control, load, load)
            matrix.ksp.solve(load, state)

    return whole / quickest(bare)
