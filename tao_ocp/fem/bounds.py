"""Lower and upper bounds that leave no room."""

import numpy as np

from tao_ocp.fem.sampler import Values

CROSSED = "the lower bound is above the upper bound"
CROSSED_HINT = "no value lies between them; check the order and the signs of lower and upper"


def crossed_bounds(lower: Values, upper: Values) -> Values:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)
