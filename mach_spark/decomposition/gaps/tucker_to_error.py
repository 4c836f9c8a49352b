"""Tucker fits of the present cells for `--max-error`, which leaves no penalty to choose."""

import math
from dataclasses import dataclass

from mach_spark.decomposition.gaps.family import FINAL, fixed_penalty
from mach_spark.decomposition.gaps.tucker import TuckerFamily
from mach_spark.decomposition.sample_size import parameters
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.progress import step
from mach_spark.models.form import residual_energy
from mach_spark.models.tucker_form import Tucker, orthonormalized
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.geometry import Shape


@dataclass(frozen=True)
class PresentFit:
    model: Tucker  # with orthonormal factors
    error: float  # relative, on the present cells
    converged: bool
    penalty: float


def fit_at_ranks(
    tensor: Tensor, options: FitOptions, ranks: Shape, smaller: Tucker | None
) -> PresentFit:
    """Fit from the beginning, or from a `smaller` model.

    Ranks that have a parameter for each cell can reach any error, if the penalty gives way.
    """
    family = TuckerFamily(options)
    if smaller is None:
        start = family.form(family.start(tensor, ranks))
    else:
        start = family.form(family.resized(tensor, [*smaller.factors, smaller.core], ranks))
    found = fit_from(tensor, options, start, fixed_penalty(options))
    short = found.error > (options.max_error or math.inf)
    roomy = parameters(tensor.shape, ranks) >= tensor.entries
    if short and roomy and options.penalty == "auto":
        return fit_from(tensor, options, start, 0.0)
    return found


def fit_from(tensor: Tensor, options: FitOptions, start: Tucker, penalty: float) -> PresentFit:
    family = TuckerFamily(options)
    with step("fitting the present cells"):
        descent = family.settled(tensor, [*start.factors, start.core], penalty, FINAL)
        model = orthonormalized(family.form(descent.best))
        error = math.sqrt(residual_energy(tensor, model)) / tensor.norm
    return PresentFit(model, error, descent.settled, penalty)
