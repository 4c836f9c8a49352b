"""What a user should know about the values that a model gives in the gaps."""

import math
from collections.abc import Sequence

import numpy as np

from mach_spark import words
from mach_spark.decomposition.gaps.judging import ROUNDING, CrossValidation
from mach_spark.decomposition.gaps.shape import GapShape
from mach_spark.models.held_out import HeldOut
from mach_spark.tensor.layout import Axis, Layout

TOO_FEW_CELLS = "there are too few cells to hold any out, so the values in the gaps are untested"

_BETTER = 0.99  # A model is better than a mean if it has less than this share of its error.
_WORSE = 1.5  # a multiple of a mean's error at one label
_CELLS_FOR_A_LABEL = 50  # held out, on average; with fewer, chance decides
_MANY_GAPS = 0.1


def gap_notes(
    held_out: HeldOut, checked: CrossValidation, shape: GapShape, axes: Sequence[Axis]
) -> list[str]:
    notes = [
        _against_mean(held_out, checked),
        _worse_labels(checked, axes),
        _wider_gaps(shape, axes),
    ]
    return [note for note in notes if note is not None]


def _against_mean(held_out: HeldOut, checked: CrossValidation) -> str | None:
    model = checked.model
    better = model.error < _BETTER * checked.mean.error and model.rmse < checked.mean.rmse
    if better or model.error <= ROUNDING * model.norm:
        return None
    ours, theirs = words.told_apart(held_out.rmse, held_out.mean_rmse)
    return (
        f"do not rely on this model in the gaps: on held-out cells it is no better than "
        f"{held_out.mean_name}, with an RMSE of {ours} against {theirs}"
    )


def _worse_labels(checked: CrossValidation, axes: Sequence[Axis]) -> str | None:
    """Name the labels, such as metrics with small units, that the overall error hides."""
    for mode, squares in checked.model.by_label.items():
        axis = axes[mode]
        floor = (ROUNDING * checked.model.norm) ** 2 / checked.model.cells
        worse = np.flatnonzero(squares > _WORSE**2 * checked.means_by_label[mode] + floor)
        if len(worse) and checked.model.cells >= _CELLS_FOR_A_LABEL * axis.size:
            return (
                f"do not rely on this model at {axis.name} {words.some(axis.text(worse))}: there "
                "it is much worse than a simple mean; if the labels differ in their units, "
                f"use --standardize {axis.name}"
            )
    return None


def _wider_gaps(shape: GapShape, axes: Sequence[Axis]) -> str | None:
    """Name the gaps that span a mode, if they are many and the held-out cells do not."""
    mode = int(np.argmax(shape.spanning))
    if shape.spanning[mode] < _MANY_GAPS:
        return None
    return (
        f"about {shape.spanning[mode]:.0%} of the gaps span all of {axes[mode].name}, unlike "
        "the held-out cells; expect larger errors there"
    )


def empty_label_notes(counts: list[np.ndarray], layout: Layout) -> list[str]:
    """Name the labels of each mode that have no present cell."""
    notes = []
    cells = math.prod(layout.shape)
    gaps = cells - counts[0].sum()
    for axis, count in zip(layout.axes, counts, strict=True):
        if len(empty := np.flatnonzero(count == 0)):
            share = len(empty) * (cells / axis.size) / gaps
            notes.append(
                f"no value was observed at {words.plural(len(empty), 'label')} of {axis.name!r}, "
                f"such as {axis.text(empty[:1])[0]}; those hold {share:.0%} of the gaps, are "
                "guessed from the other labels alone, and are likely to be off by far more than "
                "the held-out error"
            )
    series = None if layout.scaling is None else layout.scaling.count
    if series is not None and not series.all():
        notes.append(
            f"{np.sum(series == 0):,} of the standardized series have no value; they get the "
            "median level and scale of their metric, which may be far off, or NaN if it has none"
        )
    return notes
