"""The temperature's adjoint at the time levels, from its stages."""

from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.pde.sweeps import Jumps


def adjoint_levels(
    equation: DiscreteEquation, state: Array, stages: Array, jumps: Jumps, choice: Choice | None = None
) -> Array:
    """Level n is the limit from the step that begins there. The last level is the final condition."""
    where, mass = equation.where, equation.mass
    grid, levels = where.grid, where.storage.zeros(where.grid.steps + 1, where.owned)
    stages = where.layout.temperature(stages)
    if grid.theta == 1:
        levels[:-1], levels[-1] = stages, stages[-1]
        return levels
    matrix = None
    for step in reversed(range(grid.steps)):
        after = levels[step + 1].copy()
        jump = equation.with_capacity_jump(step, after, jumps(step))
        if jump is not None and anywhere(where.comm, jump.any()):
            jump = where.layout.temperature(jump)
            matrix = matrix or StepMatrix(equation, "initial_", solves=grid.steps, transposed=not equation.symmetric)
            if equation.stores_nonlinearly and (linearisation := equation.linearised_along(state, step, choice)):
                matrix.assemble(step, 1.0, linearisation.shifted(1.0, 0.0), stiffness=0.0)
            elif mass.varies or not matrix.setups:
                matrix.assemble_from(mass, step, symmetric=equation.symmetric_mass)
            after += matrix.solve(jump, 1e-12)
        if step + 1 == grid.steps:
            levels[-1] = after
        levels[step] = 2 * stages[step] - after
    return levels
