"""Leave a sparse tensor's empty labels out of a fit, since each would cost a system to solve."""

import math
from collections.abc import Sequence

import numpy as np

from mach_spark.decomposition.descent import Arrays
from mach_spark.distributed.tensor import Tensor
from mach_spark.options.fit import Rank
from mach_spark.tensor.geometry import Shape, is_dense


def labels_to_fit(
    tensor: Tensor, counts: list[np.ndarray], asked: Sequence[tuple[Rank, ...]]
) -> list[np.ndarray]:
    """For each mode, the indices that have cells, and no fewer than any of the `asked` ranks.

    A mostly full tensor keeps all, as its empty labels may be interpolated.
    """
    if is_dense(tensor.entries, math.prod(tensor.shape)):
        return [np.arange(length) for length in tensor.shape]
    kept = []
    for count, ranks in zip(counts, zip(*asked, strict=True), strict=True):
        least = max(rank if isinstance(rank, int) else 1 for rank in ranks)
        size = max(least, np.count_nonzero(count))
        kept.append(np.sort(np.argsort(count == 0, kind="stable")[:size]))
    return kept


def compacted(tensor: Tensor, kept: list[np.ndarray]) -> Tensor:
    part = tensor
    for mode, indices in enumerate(kept):
        part = part.take(mode, indices)
    return part if part is tensor else part.cache()


def widened(arrays: Arrays, kept: list[np.ndarray], shape: Shape) -> Arrays:
    """Give each label that was left out its factor's mean row."""
    *factors, centre = arrays
    whole = []
    for factor, indices, length in zip(factors, kept, shape, strict=True):
        rows = np.tile(factor.mean(axis=0), (length, 1))
        rows[indices] = factor
        whole.append(rows)
    return [*whole, centre]
