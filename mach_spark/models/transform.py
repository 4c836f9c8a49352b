"""The rows that a factor would have for new slices of its mode."""

from dataclasses import replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.ingest.scaling import fit_scaling
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import Aligned, align, listed, read_raw
from mach_spark.models.fit import Fit
from mach_spark.models.form import Form, normal_equations
from mach_spark.models.prior import LEAST_NOISE, Prior
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.least_squares import solve_rows

_PASSES = 500  # of coordinate descent, which starts from zero here


def read_slices(engine: Engine, source: TensorSource, layout: Layout, mode: int) -> Aligned:
    """Data in its own units, with any labels in `mode` and the model's in the other modes."""
    raw, _ = read_raw(engine, source, layout, "memory")
    aligned = align(raw, source.layout, replace(layout, scaling=None), free=mode)
    if aligned.left_out:
        message = "left out %s entries at labels that the model lacks: %s"
        log.warning(message, f"{aligned.left_out:,}", listed(aligned.unknown))
    return aligned


def _standardized(aligned: Aligned, layout: Layout, mode: int) -> Tensor:
    """A label that the model has no scale for is scaled by its own values, as in training."""
    if layout.scaling is None:
        return aligned.tensor
    scaling = layout.scaling.at(aligned.positions)
    # Indices without labels are new slices too, whatever the model has at the same indices.
    new = (aligned.positions[mode] < 0) | (aligned.axes[mode].labels is None)
    if mode in scaling.modes and new.any():
        own = fit_scaling(aligned.tensor, scaling.modes)
        new = new.reshape(-1, *[1] * (len(layout.axes) - mode - 1))
        mean, scale = np.where(new, own.mean, scaling.mean), np.where(new, own.scale, scaling.scale)
        scaling = replace(scaling, mean=mean, scale=scale)
    return aligned.tensor.map(scaling.apply)


def new_rows(
    aligned: Aligned, layout: Layout, form: Form, mode: int, fit: Fit, non_negative: bool
) -> np.ndarray:
    """Least squares with the other modes held. `form` is the model divided by the fit's norm."""
    tensor, typical = _standardized(aligned, layout, mode).scaled(1 / fit.norm), form.factors[mode]
    start = np.zeros((tensor.shape[mode], typical.shape[1]))
    own = form.at(aligned.positions)
    if fit.missing == "zero":  # The labels that the data lacks are zeros too, so all of them count.
        gram, products = form.gram(mode), own.products(tensor, mode)
        return solve_rows(gram, products, start, non_negative=non_negative, passes=_PASSES)
    what, nbytes = "the fit of the present cells", 6 * FLOAT * start.size * start.shape[1]
    tensor.engine.budget.check_memory(nbytes, what, "give fewer labels at a time")
    noise = max(fit.prior_weight * (1 - fit.accuracy) ** 2, LEAST_NOISE) / fit.entries
    prior = Prior.of(typical, noise)
    systems = normal_equations(tensor, own, mode)
    if non_negative:
        return prior.solve_non_negative(systems, start, _PASSES)
    return prior.solve(systems).rows
