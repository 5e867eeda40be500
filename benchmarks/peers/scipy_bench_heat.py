"""`bench-heat` as a SciPy script: one factorisation, an explicit adjoint, L-BFGS-B."""

import bench_heat_data as data
import numpy as np
import protocol
from bench_heat_data import Array
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import splu
from scipy_elements import UnitSquare


class CrankNicolson:
    """The heat equation on the interior nodes, from a zero state."""

    def __init__(self, mesh: UnitSquare, step: float) -> None:
        interior = np.ix_(mesh.interior, mesh.interior)
        self.mass = mesh.mass[interior]
        self._inertia = 2 / step * self.mass
        # A symmetric ordering without pivoting keeps the fill to that of a Cholesky factor.
        self._factor = splu(
            (self._inertia + mesh.stiffness[interior]).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def sweep(self, loads: Array) -> Array:
        """The mean Y of each step's ends: (2M/k + K) Y = 2M/k y + load, then y becomes 2Y - y.

        All matrices are symmetric, so the adjoint is the same sweep with time reversed.
        """
        means = np.empty(loads.shape)
        state = np.zeros(loads.shape[1])
        for n, load in enumerate(loads):
            means[n] = self._factor.solve(self._inertia @ state + load)
            state = 2 * means[n] - state
        return means


def optimise(cells: int, steps: int, record: protocol.Record) -> None:
    """Minimise J/alpha over the control times √(step × lumped mass), whose Euclidean norm is close to L2."""
    mesh, step = UnitSquare(cells), 1 / steps
    heat = CrankNicolson(mesh, step)
    amplitudes = data.target_amplitudes(steps)
    shape_load, shape_square = mesh.integrate(data.target_shape)
    target_loads = np.outer(amplitudes, shape_load[mesh.interior])
    target_square = shape_square * (amplitudes @ amplitudes)
    scale = np.sqrt(step * mesh.mass.sum(axis=1))

    def value_and_gradient(unknowns: Array) -> tuple[float, Array]:
        controls = unknowns.reshape(steps, -1) / scale
        loads = np.array([mesh.mass @ control for control in controls])
        states = heat.sweep(loads[:, mesh.interior])
        misfits = np.array([heat.mass @ state for state in states]) - target_loads
        tracking = np.vdot(states, misfits) - np.vdot(states, target_loads) + target_square
        objective = float(step / 2 * (tracking + data.ALPHA * np.vdot(controls, loads)))
        record(objective)
        controls[:, mesh.interior] += heat.sweep(misfits[::-1])[::-1] / data.ALPHA
        gradient = np.array([mesh.mass @ row for row in controls]) * (step / scale)
        return objective / data.ALPHA, gradient.ravel()

    lower, upper = (np.tile(bound * scale, steps) for bound in data.BOUNDS)
    result = minimize(
        value_and_gradient,
        np.zeros_like(lower),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower, upper),
        options=protocol.LBFGSB_OPTIONS,
    )
    if not result.success:
        raise SystemExit(f"L-BFGS-B failed: {result.message}")


if __name__ == "__main__":
    args = protocol.command_line(__doc__, size=data.SIZE).parse_args()
    protocol.measure(lambda record: optimise(args.cells, args.steps, record), args.optimum)
