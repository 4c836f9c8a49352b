"""Statistics that incidents don't bend. All run along the first axis, which is time.

What is rare is told from what is routine by how often it happens. The bursts of a series that has
many count towards its scale. A few that stand out, however long, were incidents.
"""

import numpy as np

from mach_spark.monitor.detector import constants

_MEDIAN_TO_DEVIATION = 1.4826  # for the absolute values of normal noise


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Return the nearest values to some quantiles, ignoring NaN, without a loop over series."""
    ordered = values.reshape(len(values), -1).T.copy()
    ordered.sort()
    last = np.maximum(len(values) - 1 - np.isnan(ordered).sum(axis=1), 0)
    places = np.rint(np.multiply.outer(shares, last)).astype(int)
    return ordered[np.arange(len(ordered)), places].reshape(len(shares), *values.shape[1:])


def typical_variance(errors: np.ndarray) -> np.ndarray:
    """Return the variance of the normal noise that has the errors' median size."""
    return np.square(_MEDIAN_TO_DEVIATION * quantiles(np.abs(errors), 0.5)[0])


def by_blocks(values: np.ndarray, length: int, reduction: np.ufunc) -> np.ndarray:
    """Reduce each run of `length` steps, and the shorter run that may be left at the end."""
    if len(values) <= length:
        return reduction.reduce(values, axis=0, keepdims=True)
    whole = len(values) // length * length
    found = reduction.reduce(values[:whole].reshape(-1, length, *values.shape[1:]), axis=1)
    if whole == len(values):
        return found
    return np.concatenate([found, reduction.reduce(values[whole:], axis=0, keepdims=True)])


def weighted_sum(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the sum of the products of two arrays of one shape."""
    return np.einsum("t...,t...->...", values, weights)


def mixed(weights: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return `np.tensordot(weights, arrays, 1)`, in a quarter of its time for small arrays."""
    flat = weights @ arrays.reshape(len(arrays), -1)
    return flat.reshape(weights.shape[:-1] + arrays.shape[1:])


def with_largest(largest: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Merge some rows of `peaks` into the descending rows of `largest`, and keep as many."""
    return np.sort(np.concatenate([largest, peaks]), axis=0)[: -len(largest) - 1 : -1]


def without_incidents(deviations: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Weigh the cells of a history, so that its few largest bursts have next to no say.

    A stretch of steps is a burst if its root mean square is an outlier among the stretches. Those
    have half a block, or fewer steps in a history that is too short for as many stretches.
    Bursts count in full up to the size that the series reaches `ROUTINE` times.
    """
    half = constants.BLOCK // 2
    length = min(half, -(-len(deviations) // half))
    counts = by_blocks(present.astype(np.float32), length, np.add)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        sizes = by_blocks(np.square(deviations), length, np.add) / counts
        most = constants.OUTLIER**2 * quantiles(sizes, 0.75)[0]
        bursting = sizes > most
        begins = np.diff(bursting, axis=0, prepend=False) & bursting
        bursts = np.where(begins, np.fmax(sizes, np.roll(sizes, -1, axis=0)), 0)
        routine = with_largest(np.zeros((constants.ROUTINE, *most.shape)), bursts)[-1]
        most = np.fmax(most, routine)
        weights = np.where(sizes > most, np.square(most / sizes), 1).astype(np.float32)
    return np.repeat(weights, length, axis=0)[: len(deviations)] * present


def compressed(deviations: np.ndarray) -> np.ndarray:
    """Return KNEE asinh(deviations / KNEE): the same up to the knee, and logarithmic beyond."""
    # asinh(x) = ±log(|x| + sqrt(x² + 1)). NumPy's own function is several times slower.
    size = np.abs(deviations) / np.float32(constants.KNEE)
    np.minimum(size, 1e18, out=size)  # so that single precision holds its square
    size += np.sqrt(np.square(size) + 1)
    np.log(size, out=size)
    size *= constants.KNEE
    return np.copysign(size, deviations, out=size)


def latest(mask: np.ndarray, steps: np.ndarray, before: np.ndarray | int) -> np.ndarray:
    """For a (steps, hosts) mask, return the last step so far at which it was true."""
    return np.maximum.accumulate(np.where(mask, steps[:, None], before))
