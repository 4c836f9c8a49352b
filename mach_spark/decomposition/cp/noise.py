"""What noise alone can do to a CP model, where the noise is all that the model leaves.

Energies are shares of the tensor's squared norm, and `error` is that of the residual.
"""

import math

import numpy as np

from mach_spark.models.cp_form import Kruskal
from mach_spark.tensor.geometry import Shape

_MARGIN = 1.25  # over what a component takes from noise, as that varies by chance
# Uneven noise gives a component more than even noise does. So it must also gain this share of the
# error, or of the captured energy if that is less.
_LEAST_SHARE = 0.003
_ROUNDING = 1e-8  # a gain that unfinished sweeps can explain


def degrees_of_freedom(shape: Shape, rank: int) -> int:
    """The cells less the model's parameters."""
    lengths = [length for length in shape if length > 1]
    if len(lengths) == 2:  # The components of a matrix can be mixed freely.
        return math.prod(max(0, length - rank) for length in lengths)
    return math.prod(shape) - rank * (sum(shape) - len(shape) + 1)


def noise_deviation(model: Kruskal, error: float) -> float:
    """The standard deviation of the noise in one cell."""
    return math.sqrt(error / math.prod(model.shape))


def noise_gain(model: Kruskal, error: float) -> float:
    """The most that one of the model's components, of unit columns, could gain from noise.

    The best component of a box of noise holds about (sum of the roots of its lengths)^2 variances
    at most. The box is the whole tensor or, as in sparse data, the part that a component covers.
    """
    freedom = max(1, degrees_of_freedom(model.shape, len(model.weights)))
    whole = sum(map(math.sqrt, model.shape)) ** 2 / freedom
    # A unit column that is spread evenly over n rows has sizes that sum to the root of n.
    roots = np.array([np.abs(factor).sum(axis=0) for factor in model.factors])
    covered = np.square(roots).prod(axis=0).sum()
    local = float(roots.sum(axis=0).max() ** 2 / covered)
    return max(_MARGIN * max(whole, local) * error, _LEAST_SHARE * min(error, 1 - error), _ROUNDING)
