"""What a user should know about the values that a model gives in the gaps."""

from collections.abc import Sequence

import numpy as np

from mach_spark import words
from mach_spark.decomposition.gaps.judging import EXACT, CrossValidation
from mach_spark.decomposition.gaps.shape import GapShape
from mach_spark.models.held_out import HeldOut
from mach_spark.tensor.layout import Layout

TOO_FEW_CELLS = "there are too few cells to hold any out, so the values in the gaps are untested"

_BETTER = 0.99  # A model is better than a mean if it has less than this share of its error.
_MANY_GAPS = 0.1


def gap_notes(
    held_out: HeldOut, checked: CrossValidation, shape: GapShape, names: Sequence[str]
) -> list[str]:
    notes = [_against_mean(held_out, checked), _wider_gaps(shape, names)]
    return [note for note in notes if note is not None]


def _against_mean(held_out: HeldOut, checked: CrossValidation) -> str | None:
    model = checked.model
    better = model.error < _BETTER * checked.mean.error and model.rmse < checked.mean.rmse
    if better or model.error <= EXACT * model.norm:
        return None
    ours, theirs = words.told_apart(held_out.rmse, held_out.mean_rmse)
    return (
        f"do not rely on this model in the gaps: on held-out cells it is no better than "
        f"{held_out.mean_name}, with an RMSE of {ours} against {theirs}"
    )


def _wider_gaps(shape: GapShape, names: Sequence[str]) -> str | None:
    """Name the gaps that span a mode, if they are many and the held-out cells do not."""
    mode = int(np.argmax(shape.spanning))
    if shape.spanning[mode] < _MANY_GAPS:
        return None
    return (
        f"about {shape.spanning[mode]:.0%} of the gaps span all of {names[mode]}, unlike "
        "the held-out cells; expect larger errors there"
    )


def empty_label_notes(counts: list[np.ndarray], layout: Layout) -> list[str]:
    """Name the labels of each mode that have no present cell."""
    notes = []
    for axis, count in zip(layout.axes, counts, strict=True):
        if len(empty := np.flatnonzero(count == 0)):
            notes.append(
                f"no value was observed at {words.plural(len(empty), 'label')} of {axis.name!r}, "
                f"such as {axis.text(empty[:1])[0]}; the model's values there are like those of "
                "their neighbours or of the typical label, and are untested"
            )
    series = None if layout.scaling is None else layout.scaling.count
    if series is not None and not series.all():
        notes.append(
            f"{np.sum(series == 0):,} of the standardized series have no value; they get the "
            "median level and scale of their metric, which may be far off, or NaN if it has none"
        )
    return notes
