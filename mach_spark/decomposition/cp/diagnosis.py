"""A finished CP fit's core consistency, and the warning that it has too many components."""

from dataclasses import replace

from mach_spark.decomposition.cp.consistency import (
    Consistency,
    Residual,
    consistency,
    has_consistency,
    is_matrix,
    residual_of_present,
    spelled,
)
from mach_spark.decomposition.cp.noise import noise_deviation, noise_gain
from mach_spark.decomposition.cp.renewal import component_losses
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal, normalized
from mach_spark.models.fit import Fit

_LOW = 50  # well below what a chosen rank must reach, so that no rank is both chosen and warned of


def diagnosed(record: Fit, model: Kruskal, residual: Residual | None, *, chosen: bool) -> Fit:
    """Return the record with the core consistency, if there is one, and with any note on the rank.

    The model has unit columns, and is of the data divided by its norm. A rank that was `chosen`
    has been judged already, and gets no warning.
    """
    rank = len(model.weights)
    if record.offsets or is_matrix(model.shape) or not model.weights.any():
        return record
    error = (1 - record.accuracy) ** 2
    measured = None
    if residual is not None and has_consistency(model.shape, rank):
        measured = consistency(model, residual, noise_deviation(model, error))
        record = replace(record, core_consistency=measured.plain)
    if not chosen and (excess := _sign_of_excess(model, error, measured)):
        note = (
            f"{rank} components are probably too many, as {excess}; lower --ranks, or leave it out "
            "to have it chosen"
        )
    elif measured and measured.plain < _LOW <= measured.adjusted:
        note = (
            "the core consistency is low because components are alike in some mode; adjusted for "
            f"that and for noise, it is {measured.adjusted:.0f}"
        )
    else:
        return record
    return replace(record, notes=(*record.notes, note))


def diagnosed_with_gaps(record: Fit, tensor: Tensor, model: Kruskal, *, chosen: bool) -> Fit:
    """Like `diagnosed`, by one pass over a tensor whose gaps get the model's own values.

    The model is in the tensor's units, and its columns may have any length.
    """
    scaled = normalized(Kruskal(model.weights / tensor.norm, model.factors).weighted(0), 0)
    residual = residual_of_present(tensor, tensor.norm, scaled)
    return diagnosed(record, scaled, residual, chosen=chosen)


def _sign_of_excess(model: Kruskal, error: float, measured: Consistency | None) -> str | None:
    """Say what shows that the model has too many components, if anything does."""
    if len(model.weights) == 1:
        return None
    if component_losses(model).min() <= noise_gain(model, error):
        return "the weakest adds little, or no more than noise would"
    if measured and max(measured) < _LOW:
        return f"they mix: even the adjusted core consistency is {spelled(measured.adjusted)}"
    return None
