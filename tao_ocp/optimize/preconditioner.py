"""Approximate inverses of the Newton matrix mass + T χ, for the Hessian T of the response and the sites' freedom χ.

The coarse level takes T's large eigenvalues: K = I + T_coarse χ is inverted exactly, by a Riccati recursion.
"""

import math

import numpy as np

from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.metric import DirectCurvature
from tao_ocp.optimize.newton_system import Inverse, NewtonSystem
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel
from tao_ocp.reduced.steady_system import SteadySystem

MASS_ERROR = 0.01

# Anything from 0.1 to 1 saves two thirds of the last iterations where the state is on its bound in much of the body.
_TYPICAL = 0.3
# The coarse inverse has rounding errors of 1e-16 times the square of its condition number, which is held to this.
_STIFFEST = 1e7


def for_active_sets(system: NewtonSystem, model: CoarseModel | None) -> Inverse:
    """For sites that are either free or not. Collective.

    A true mass matrix is inverted on the free sites by a Chebyshev polynomial W. The two combine as
    K⁻¹ + K⁻¹ (W - I) K⁻¹, which is symmetric and keeps W's errors away from the modes that T amplifies.
    An unknown that the coarse level lacks gets the inverse of its direct curvature.
    """
    at = system.at
    pairs = list(zip(at.coordinates.parts, system.freedom, strict=True))
    subtract_coarse = model and model.inverse(system.freedom)
    direct = {}
    for unknown in at.functional.read_pointwise if isinstance(at, MeshEvaluation) else ():
        if model is None or unknown not in model.unknowns:
            free = np.concatenate([free for part, free in pairs if part.unknown is unknown])
            direct[unknown] = DirectCurvature(at, unknown).inverse(free)  # type: ignore[arg-type]
    with_mass = [(p, free) for p, free in pairs if p.is_priced and p.lowest_mass < 1 and p.unknown not in direct]

    def inverse(residual: Array, lowered: Array, out: Array) -> None:
        out[:] = residual
        if subtract_coarse:
            subtract_coarse(lowered, out)
        for unknown, solve in direct.items():
            span = at.coordinates.spans[unknown]
            out[span] = solve(residual[span])
        lowered[:] = 0
        for part, free in with_mass:
            lowered[part.span] = _mass_correction(part, out[part.span] * free, free)
            out[part.span] += lowered[part.span]
        if subtract_coarse and with_mass:
            subtract_coarse(lowered, out)
        system.free_part(residual, lowered)

    return inverse if model or direct or with_mass else _identity


def for_barriers(at: MeshEvaluation, freedom: Array, model: CoarseModel | None) -> Inverse:
    """For any shares of freedom, in coordinates that are not nodal. It lumps the mass. Collective."""
    if model is None:
        return _identity
    # The model gives a wide field a price, which one without any must take back.
    unpriced = at.coordinates.vector(lambda part: not part.is_priced and part.unknown in model.wide_fields)
    added = _unresolved(at, model) + (model.stiffness() or 1.0) / _STIFFEST
    damping = 1 / (1 - freedom * unpriced + freedom * added)
    subtract_coarse = model.inverse([freedom[part.span] * damping[part.span] for part in at.coordinates.parts])

    def inverse(residual: Array, lowered: Array, out: Array) -> None:
        out[:] = residual
        subtract_coarse(damping * lowered, out)
        out *= damping

    return inverse


def exact(system: SteadySystem, at: MeshEvaluation, freedom: Array) -> Inverse:
    """The same for a steady problem, from its sparse factors. Only a price's mass is lumped. Collective."""
    weights = at.coordinates.weights()
    compliance = np.divide(1, freedom, out=np.full(len(freedom), np.inf), where=freedom > 0)
    step = system.inverse(weights * (compliance - at.coordinates.vector(lambda part: not part.is_priced)))

    def inverse(residual: Array, lowered: Array, out: Array) -> None:
        out[:] = np.divide(step(weights * residual), freedom, out=residual.copy(), where=freedom > 0)

    return inverse


def _identity(residual: Array, lowered: Array, out: Array) -> None:
    out[:] = residual


def _mass_correction(part: Part, values: Array, inactive: Array) -> Array:
    """(W - I) values: Chebyshev iteration for mass x = values, from x = values, which is right if they are smooth."""
    centre = (1 + part.lowest_mass) / 2
    radius = (1 - part.lowest_mass) / 2
    root = math.sqrt(part.lowest_mass)
    degree = math.ceil(math.log(MASS_ERROR / 2) / math.log((1 - root) / (1 + root)))
    free = inactive.astype(float)
    residual = values - free * part.mass(values)
    update = residual / centre
    ratio = radius / centre
    correction = update.copy()
    for _ in range(degree - 1):
        image = part.mass(update)
        image *= free
        residual -= image
        following = 1 / (2 * centre / radius - ratio)
        update *= following * ratio
        update += np.multiply(residual, 2 * following / radius, out=image)
        correction += update
        ratio = following
    return correction


def _unresolved(at: MeshEvaluation, model: CoarseModel) -> Array | float:
    """A diagonal for the curvature that the constraints at the nodes give to patterns which the coarse level lacks.

    The step matrix's diagonal tells the response to the finest pattern. A typical one is coarser, and answers more.
    """
    functional = at.functional
    where = functional.where
    matrix = functional.sweeps.forward.matrix
    if at.stiffness is None or not matrix.setups:
        return 0.0
    typical = _TYPICAL * where.nodes.total / model.size / where.grid.theta**2
    diagonal = at.coordinates.zeros()
    for source in (source for source in functional.equation.inputs.fields if source.unknown.rows == where.grid.steps):
        field = source.unknown
        for step, size in enumerate(where.grid.sizes):
            weights = np.zeros(where.owned)
            for limit in functional.goals.linear_limits:
                if (row := limit.row_at(step)) is not None:
                    weights[limit.nodes] += limit.slope**2 * limit.of(at.stiffness)[row] / size
            roots = np.sqrt(typical * weights * functional.equation.domain.shares) / matrix.diagonal
            responses = source.transposed(step, roots) / field.measures
            field.of(diagonal)[step] += responses**2 / at.coordinates.metrics[field]
    return diagonal
