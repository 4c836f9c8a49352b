"""A component as a curve along its mode, for `Model.plot` and the report."""

from dataclasses import dataclass

import numpy as np

from mach_spark.tensor.layout import Axis

MOST_POINTS = 4000  # on one line; more are drawn as a band
_BAND_POINTS = 500
JUDGED_COMPONENTS = 4  # the strongest of a mode, which show whether it is ordered
_MOST_SPREAD = 10  # the mean gap between labels over the median gap; above it, they are clustered
_WEEK = 7  # Days can be more like those a week away than like the next.
_SMOOTH = 0.6  # the least correlation of neighbours, in the smoothest component
_SHUFFLES = 1000
_CHANCE = 0.01  # the share of shuffles that may be as smooth
_MOST_SHUFFLED = 200  # labels; more are seldom smooth by chance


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


def makes_curve(axis: Axis, is_time: bool, columns: np.ndarray) -> bool:
    """Whether neighbouring labels are related, so that a line through them makes sense.

    Times and fractions are. Whole numbers may be mere identifiers, so they must show it: they are
    not clustered as postcodes are, and the strongest components, `columns`, are smooth along them.
    """
    if is_time:
        return axis.size > 1
    if axis.size < 3 or not has_numbers(axis):
        return False
    labels = axis.at().astype(float)
    if (labels != labels.round()).any():
        return bool(np.isfinite(labels).all())
    gaps = np.diff(labels)
    return bool(gaps.mean() <= _MOST_SPREAD * np.median(gaps)) and _is_smooth(columns)


def has_numbers(axis: Axis) -> bool:
    """Whether the labels are indices or numbers."""
    return axis.labels is None or axis.labels.dtype.kind in "iuf"


def _is_smooth(columns: np.ndarray) -> bool:
    """Whether neighbouring rows are alike, and more so than in almost any other order."""
    sizes = np.abs(columns).max(axis=0)
    varying = np.ptp(columns, axis=0) > 1e-9 * sizes
    if not varying.any():
        return False
    centred = columns[:, varying] / sizes[varying]
    centred -= centred.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    found = _neighbour_correlations(centred)
    if found.max() < _SMOOTH:
        return False
    if len(centred) > _MOST_SHUFFLED:
        return True
    orders = np.random.default_rng(0).random((_SHUFFLES, len(centred))).argsort(axis=1)
    by_chance = _neighbour_correlations(centred[orders]).mean(axis=1)
    return bool(np.mean(by_chance >= found.mean() - 1e-9) <= _CHANCE)


def _neighbour_correlations(columns: np.ndarray) -> np.ndarray:
    """The correlation of each row with the next or, if higher, with the one a week later.

    The columns are centred and have length 1. Noise has about 0.
    """
    # One less half of von Neumann's ratio, which is fair to the ends of a short trend
    correlations = 1 - np.square(np.diff(columns, axis=-2)).sum(axis=-2) / 2
    if columns.shape[-2] < 3 * _WEEK:
        return correlations
    weekly = (columns[..., _WEEK:, :] * columns[..., :-_WEEK, :]).sum(axis=-2)
    return np.maximum(correlations, weekly)


def places_of(axis: Axis) -> tuple[np.ndarray, np.ndarray | None]:
    """Return where each label lies along a curve, and the labels themselves if they are text."""
    labels = axis.shown()
    return (np.arange(axis.size), labels) if labels.dtype == object else (labels, None)
