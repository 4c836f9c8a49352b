"""A finished CP fit's core consistency, and the warning that it has too many components."""

from dataclasses import replace

from mach_spark import words
from mach_spark.decomposition.cp.consistency import (
    Consistency,
    Residual,
    consistency,
    has_consistency,
    is_matrix,
    residual_of_present,
)
from mach_spark.decomposition.cp.noise import noise_deviation, noise_gain
from mach_spark.decomposition.cp.renewal import component_losses
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal, normalized
from mach_spark.models.fit import Fit

_LOW = 50  # a plain consistency that calls for a note
_LOW_ADJUSTED = 70  # below what a chosen rank must reach, so that giving that rank draws no warning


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
    note = None if chosen else _excess_note(model, error, measured)
    note = note or _low_consistency_note(measured)
    return replace(record, notes=(*record.notes, note)) if note else record


def diagnosed_with_gaps(record: Fit, tensor: Tensor, model: Kruskal) -> Fit:
    """Like `diagnosed`, by one pass over a tensor whose gaps get the model's own values.

    The model is in the tensor's units, and its columns may have any length. Components that mix can
    still fill gaps well, so there is no warning of too many.
    """
    scaled = normalized(Kruskal(model.weights / tensor.norm, model.factors).weighted(0), 0)
    residual = residual_of_present(tensor, tensor.norm, scaled)
    return diagnosed(record, scaled, residual, chosen=True)


def _excess_note(model: Kruskal, error: float, measured: Consistency | None) -> str | None:
    """Warn of too many components, if anything shows that."""
    rank = len(model.weights)
    if rank == 1:
        return None
    if component_losses(model).min() <= noise_gain(model, error):
        sign = "the weakest adds little, or no more than noise would"
    elif measured and measured.plain < _LOW and measured.adjusted < _LOW_ADJUSTED:
        adjusted = words.consistency(measured.adjusted)
        sign = f"they mix: even the adjusted core consistency is {adjusted}"
    else:
        return None
    return (
        f"{rank} components are probably too many, as {sign}; lower --ranks, or leave it out to "
        "have it chosen"
    )


def _low_consistency_note(measured: Consistency | None) -> str | None:
    """Explain a low consistency."""
    if measured is None or measured.plain >= _LOW:
        return None
    if measured.adjusted < _LOW_ADJUSTED:
        return "the core consistency is low: the components mix, so don't read them one by one"
    return (
        "the core consistency is low because components are alike in some mode; adjusted for that "
        f"and for noise, it is {measured.adjusted:.0f}"
    )
