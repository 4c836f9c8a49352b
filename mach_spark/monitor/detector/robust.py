"""Statistics that incidents don't bend. All run along the first axis, which is time.

What is rare is told from what is routine by how often it happens. The bursts of a series that has
many count towards its scale. A few that stand out, however long, were incidents.
"""

from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.tensor.kernels.ranking import merge_largest
from mach_spark.tensor.kernels.series import by_step
from mach_spark.tensor.kernels.sums import add_moments, add_squares_by_stretch

_MEDIAN_TO_DEVIATION = 1.4826  # for the absolute values of normal noise


class WeightedSums(NamedTuple):
    """Weighted sums over the steps, for each series."""

    weight: np.ndarray
    gaps: np.ndarray  # from a centre
    squares: np.ndarray  # of those
    changes: np.ndarray  # the squares of the changes from one step to the next


def moments(
    values: np.ndarray, weights: np.ndarray, centre: np.ndarray | None = None
) -> WeightedSums:
    """Return the weighted sums of some steps, about a centre or about 0."""
    sums = np.zeros((4, *values.shape[1:]), np.float32)
    centre = np.zeros_like(sums[0]) if centre is None else centre
    add_moments(by_step(values), by_step(weights), centre.ravel(), by_step(sums))
    return WeightedSums(*sums)


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Return the nearest values to some quantiles, ignoring NaN, without a loop over series."""
    ordered = np.moveaxis(values, 0, -1).copy().reshape(-1, len(values))
    gaps = np.isnan(ordered)
    last = np.full(len(ordered), len(values) - 1)
    if gapped := gaps.any():
        last = np.maximum(last - gaps.sum(axis=1), 0)
    places = np.rint(np.multiply.outer(shares, last)).astype(int)
    if gapped or len(shares) > 1:
        ordered.sort()
    else:
        ordered.partition(round(shares[0] * (len(values) - 1)))
    return ordered[np.arange(len(ordered)), places].reshape(len(shares), *values.shape[1:])


def typical_variance(errors: np.ndarray) -> np.ndarray:
    """Return the variance of the normal noise that has the errors' median size."""
    return np.square(_MEDIAN_TO_DEVIATION * quantiles(np.abs(errors), 0.5)[0])


def mixed(weights: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return `np.tensordot(weights, arrays, 1)`, in a quarter of its time for small arrays."""
    flat = weights @ arrays.reshape(len(arrays), -1)
    return flat.reshape(weights.shape[:-1] + arrays.shape[1:])


def with_largest(largest: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Merge some rows of `peaks` into the descending rows of `largest`, and keep as many."""
    merged = largest.copy()
    merge_largest(by_step(peaks), by_step(merged))
    return merged


def without_incidents(deviations: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Weigh the cells of a history, so that its few largest bursts have next to no say.

    A stretch of steps is a burst if its root mean square is an outlier among the stretches. Those
    have half a block, or fewer steps in a history that is too short for as many stretches.
    Bursts count in full up to the size that the series reaches `ROUTINE` times. Cells that are not
    `present` are not read, and weigh nothing.
    """
    half = constants.BLOCK // 2
    length = min(half, -(-len(deviations) // half))
    counts, sizes = np.zeros((2, -(-len(deviations) // length), *present.shape[1:]), np.float32)
    add_squares_by_stretch(
        by_step(deviations), by_step(present), length, by_step(counts), by_step(sizes)
    )
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        sizes /= counts
        most = constants.OUTLIER**2 * quantiles(sizes, 0.75)[0]
        bursting = sizes > most
        if not bursting.any():
            return present.astype(np.float32)
        begins = np.diff(bursting, axis=0, prepend=False) & bursting
        bursts = np.where(begins, np.fmax(sizes, np.roll(sizes, -1, axis=0)), 0)
        routine = with_largest(np.zeros((constants.ROUTINE, *most.shape), np.float32), bursts)[-1]
        most = np.fmax(most, routine)
        weights = np.where(sizes > most, np.square(most / sizes), 1)
    weights = np.repeat(weights, length, axis=0)[: len(deviations)]
    if not present.all():
        weights *= present
    return weights


def latest(mask: np.ndarray, steps: np.ndarray, before: np.ndarray | int) -> np.ndarray:
    """For a (steps, hosts) mask, return the last step so far at which it was true."""
    return np.maximum.accumulate(np.where(mask, steps[:, None], before))
