"""The length of a Newton step across kinks, such as those of latent heat.

A step of the heat equation minimises a convex energy, whose slope along a direction is direction·residual. The root
of that slope is the best length even where the residual's norm, which a kink can raise at once, would allow none.
"""

import math
from collections.abc import Callable

import numpy as np

from tao_ocp.parallel import Array, Comm, summed

# The search ends once the slope is this share of the first one.
_FLAT = 0.1
# The cosine beyond which two steps count as opposite.
_REVERSED = 0.9
_MOST_TRIALS = 40


def step_length(comm: Comm, residual: Callable[[float], Array], direction: Array, previous: Array | None) -> float:
    """`previous` is the step before. Where the conductivity varies the energy is only approximate, and steps may undo
    each other for ever; so one that leads back goes only half of the way."""

    def measured(length: float) -> tuple[float, float]:
        values = residual(length)
        slope, square = summed(comm, np.array([direction @ values, values @ values]))
        return (float(slope), float(square)) if math.isfinite(square) else (math.inf, math.inf)

    first, first_square = measured(0.0)
    longest = 1.0
    if previous is not None:
        both, new, old = summed(comm, np.array([direction @ previous, direction @ direction, previous @ previous]))
        longest = 0.5 if both < -_REVERSED * math.sqrt(new * old) and 4 * new > old else 1.0
    low, high, below, above, length = 0.0, longest, first, math.inf, longest
    for trial in range(_MOST_TRIALS):
        slope, square = measured(length)
        if not first < 0:
            # With flow or a falling reaction there may be no such energy, and the norm has to serve.
            if square < first_square:
                break
            length /= 2
            continue
        if abs(slope) <= -_FLAT * first or (slope < 0 and length == longest):
            break
        if slope < 0:
            low, below = length, slope
        else:
            high, above = length, slope
        # False position finds the root of a straight piece, and halving gets past the kinks.
        share = below / (below - above) if math.isfinite(above) and trial % 2 == 0 else 0.5
        length = low + share * (high - low)
    return length
