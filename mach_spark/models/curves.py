"""A component as a curve along its mode, for `Model.plot` and the report."""

from dataclasses import dataclass

import numpy as np

from mach_spark.tensor.layout import Axis

MOST_POINTS = 4000  # on one line; more are drawn as a band
_BAND_POINTS = 500
_FEW_INDICES = 16


@dataclass(frozen=True)
class Band:
    """The range and the mean of a long curve, over runs of its points."""

    places: np.ndarray  # where each run starts
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, values: np.ndarray) -> "Band":
        starts = np.linspace(0, len(places), _BAND_POINTS, endpoint=False).astype(int)
        low = np.minimum.reduceat(values, starts)
        high = np.maximum.reduceat(values, starts)
        mean = np.add.reduceat(values, starts) / np.diff(starts, append=len(places))
        return cls(places[starts], low, high, mean)


def makes_curve(axis: Axis, is_time: bool) -> bool:
    """Whether neighbouring labels are related, so that a line through them makes sense."""
    long_indices = axis.labels is None and axis.size > _FEW_INDICES
    return long_indices or (is_time and axis.size > 1)


def places_of(axis: Axis) -> tuple[np.ndarray, np.ndarray | None]:
    """Return where each label lies along a curve, and the labels themselves if they are text."""
    labels = axis.shown()
    return (np.arange(axis.size), labels) if labels.dtype == object else (labels, None)
