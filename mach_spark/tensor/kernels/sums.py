"""Sums over the steps of (steps, series), in single precision."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel


@helper
def _add_moments(
    values: np.ndarray, weights: np.ndarray, centres: np.ndarray, sums: np.ndarray
) -> None:
    for step in range(len(values)):
        before = values[max(step - 1, 0)]
        for series in range(values.shape[1]):
            value = values[step, series]
            weight = weights[step, series]
            gap = value - centres[series]
            change = value - before[series]
            sums[0, series] += weight
            sums[1, series] += weight * gap
            sums[2, series] += weight * gap * gap
            sums[3, series] += weight * change * change


@kernel
def add_moments(values: np.ndarray, weights: np.ndarray, centres: np.ndarray, sums: Out) -> None:
    """Add four weighted sums to (4, series).

    They are of 1, of value - centre, of its square, and of the squared change from the step before.
    """
    _add_moments(values, weights, centres, sums)


@kernel
def merge_moments(
    values: np.ndarray,
    weights: np.ndarray,
    horizon: float,
    counts: Out,
    means: Out,
    variances: Out,
    sums: Out,
) -> None:
    """Merge weighted values into means and variances, which have the weights `counts`.

    A total weight counts as at least 1, and is then kept to `horizon`. `sums` starts as zeros, and
    is left as by `add_moments` about the earlier means.
    """
    _add_moments(values, weights, means, sums)
    for series in range(len(counts)):
        count = counts[series] + sums[0, series]
        total = max(count, np.float32(1))
        shift = sums[1, series] / total
        squares = counts[series] * variances[series] + sums[2, series]
        counts[series] = min(count, np.float32(horizon))
        means[series] += shift
        variances[series] = max(squares / total - shift * shift, np.float32(0))


@kernel
def merge_capped(
    values: np.ndarray,
    weights: np.ndarray,
    caps: np.ndarray,
    counts: Out,
    means: Out,
    variances: Out,
    sums: Out,
) -> None:
    """Merge (kinds, steps, series) into (kinds, series) means, and mean squares about those.

    A value counts up to its cap above the earlier mean, and a NaN counts as that mean. The weights
    are added to `counts`, which count as at least 1. `sums` is room for (2, series).
    """
    sums[:] = 0  # Small weights would be lost in a large count one by one.
    for step in range(len(weights)):
        for series in range(len(counts)):
            sums[0, series] += weights[step, series]
    for series in range(len(counts)):
        counts[series] += sums[0, series]
    for kind in range(len(values)):
        sums[:] = 0
        for step in range(len(weights)):
            for series in range(len(counts)):
                weight = weights[step, series]
                cap = caps[kind, series]
                gap = values[kind, step, series] - means[kind, series]
                gap = cap if gap > cap else gap
                gap = np.float32(0) if np.isnan(gap) else gap
                sums[0, series] += weight * gap
                sums[1, series] += weight * (gap * gap - variances[kind, series])
        for series in range(len(counts)):
            total = max(counts[series], np.float32(1))
            means[kind, series] += sums[0, series] / total
            variances[kind, series] += sums[1, series] / total


@kernel
def merge_products(
    products: np.ndarray, added: np.ndarray, counts: np.ndarray, means: Out, shares: Out
) -> None:
    """Merge each host's row of weighted sums into its row of means, and add up their `shares`.

    `added` and `counts` are (hosts, series): the weights behind the sums, and behind the means
    after the merge. A host has the largest weight of its series.
    """
    for host in range(len(means)):
        weight = np.float32(1e-9)
        total = np.float32(1)
        for series in range(added.shape[1]):
            weight = max(weight, added[host, series])
            total = max(total, counts[host, series])
        share = min(np.float32(1), weight / total)
        shares[host] += share
        inverse = np.float32(1) / weight
        row = means[host]
        sums = products[host]
        for place in range(len(row)):
            row[place] += share * (sums[place] * inverse - row[place])


@kernel
def add_squares_by_stretch(
    values: np.ndarray, mask: np.ndarray, length: int, counts: Out, squares: Out
) -> None:
    """Count the cells of a mask and add up their squares, in a row for each `length` steps."""
    for step in range(len(values)):
        count = counts[step // length]
        total = squares[step // length]
        for series in range(values.shape[1]):
            value = values[step, series]
            inside = mask[step, series]
            count[series] += np.float32(1) if inside else np.float32(0)
            total[series] += value * value if inside else np.float32(0)
