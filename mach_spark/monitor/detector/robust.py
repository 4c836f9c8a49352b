"""Statistics of training data that incidents and sentinels don't bend.

What is rare is told from what is routine by how often it happens. A series with many separate
bursts is bursty, and they count towards its scale. One or two that stand out, however long,
were incidents.
"""

import numpy as np

_STRETCH = 16  # steps
_ROUTINE_SHARE = 0.8  # of the stretches
_MOST_RATIO = 9.0  # of a stretch's mean square to that of the routine ones
_WILD = 10.0  # times the range of the middle 90% of the values
_ROUNDING = 1e-12


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Along the first axis, without the NaNs. NumPy's own function would loop over the series."""
    ordered = np.ascontiguousarray(np.moveaxis(values, 0, -1))
    ordered = np.sort(ordered, axis=-1)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    places = np.rint(last * np.array(shares)).astype(int)
    return np.moveaxis(np.take_along_axis(ordered, places, -1), -1, 0)


def by_stretches(values: np.ndarray, length: int, ufunc: np.ufunc = np.add) -> np.ndarray:
    """A reduction over each stretch of the first axis."""
    whole = len(values) // length * length
    found = ufunc.reduce(values[:whole].reshape(-1, length, *values.shape[1:]), axis=1)
    rest = [ufunc.reduce(values[whole:], axis=0, keepdims=True)] if whole < len(values) else []
    return np.concatenate([found, *rest])


def routine_weights(squares: np.ndarray, present: np.ndarray, incidents: int = 1) -> np.ndarray:
    """A weight for each cell, which is below 1 in the stretches of up to so many incidents."""
    if not incidents:
        return present.astype(np.float32)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        sizes = by_stretches(squares, _STRETCH) / by_stretches(present, _STRETCH).astype(np.float32)
        most = _MOST_RATIO * quantiles(sizes, _ROUTINE_SHARE)
        if len(sizes) > incidents:
            begins = np.diff(large := sizes > most, axis=0, prepend=False) & large
            bursts = np.where(begins, np.fmax(sizes, np.roll(sizes, -1, axis=0)), 0)
            most = np.fmax(most, np.partition(bursts, -incidents - 1, axis=0)[-incidents - 1])
        weights = np.where(sizes > most, np.square(most / sizes), 1).astype(np.float32)
    return np.repeat(weights, _STRETCH, axis=0)[: len(squares)] * present


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean along the first axis, or 0 without any weight."""
    return np.einsum("t...,t...->...", values, weights) / np.maximum(weights.sum(axis=0), 1e-30)


def centre_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' median and deviation, and its values without sentinels.

    A sentinel is a series' least or greatest value, if that lies wildly far from the others.
    A constant series has its level as its scale, and one without values has NaN for both.
    """
    low, centre, high = quantiles(values[:: 1 + len(values) // 512 | 1], 0.05, 0.5, 0.95)
    if np.isnan(centre).any():
        low, centre, high = quantiles(values, 0.05, 0.5, 0.95)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if (wild := np.abs(extreme - centre) > reach).any():
            values = np.where(wild & (values == extreme), np.nan, values)
    gaps = (values - centre).clip(-reach, reach)
    present = ~np.isnan(gaps)
    gaps[~present] = 0
    largest = np.maximum(gaps.max(axis=0), -gaps.min(axis=0))
    squares = np.square((gaps / np.where(largest > 0, largest, 1)).astype(np.float32))
    weights = routine_weights(squares, present)
    scale = largest * np.sqrt(mean(squares, weights))
    # A series that is constant but for rare events has the size of those as its scale.
    scale = np.where(scale > 0, scale, largest)
    return centre, np.where(scale > _ROUNDING * np.abs(centre), scale, np.abs(centre)), values


def usual_scales(scale: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each of a host's series, its median scale over the hosts where it is known, or 0."""
    return np.nan_to_num(quantiles(np.where(known, scale, np.nan), 0.5)[0])


def regression(features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(hosts, series, features): weighted ridge regression on features that all series share."""
    steps, count = features.shape
    flat = weights.reshape(steps, -1)
    outer = (features[:, :, None] * features[:, None]).reshape(steps, count * count)
    gram = (flat.T @ outer).reshape(flat.shape[1], count, count)
    right = (flat * values.reshape(steps, -1)).T @ features
    return ridge(gram, right, flat.sum(axis=0)).reshape(*values.shape[1:], count)


def ridge(gram: np.ndarray, right: np.ndarray, steps: np.ndarray) -> np.ndarray:
    penalty = (0.1 + 1e-3 * steps)[..., None, None] * np.eye(right.shape[-1])
    return np.linalg.solve(gram + penalty, right[..., None])[..., 0].astype(np.float32)
