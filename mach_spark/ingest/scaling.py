"""The mean and standard deviation within each index of some modes."""

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Scaling

_FOLDS = (np.add, np.add, np.minimum, np.maximum)


def fit_scaling(tensor: Tensor, modes: tuple[int, ...]) -> Scaling:
    """Two scans. The second works on deviations as shares of the range, so nothing cancels."""
    shape = tuple(length if mode in modes else 1 for mode, length in enumerate(tensor.shape))
    cells = int(np.prod(shape, dtype=float))
    tables = 8 * (tensor.engine.budget.slots + 1) if tensor.engine.shares_memory else 16
    tensor.engine.budget.check_memory(
        8 * tables * cells, "`--standardize`", "standardize by fewer modes"
    )

    def first(totals: list[np.ndarray], block: Block) -> None:
        terms = (np.ones(block.values.shape), block.values, block.values, block.values)
        for total, ufunc, term in zip(totals, _FOLDS, terms, strict=True):
            block.reduce_into(total, ufunc, term)

    seen, total, low, high = tensor.blocks.fold(
        lambda: [np.full(shape, start) for start in (0.0, 0.0, np.inf, -np.inf)],
        first,
        lambda a, b: [ufunc(x, y) for ufunc, x, y in zip(_FOLDS, a, b, strict=True)],
    )
    varies = high > low
    count = np.maximum(seen, 1)
    rough = np.where(low == high, low, total / count)
    width = np.where(varies, high - low, 1.0)

    def second(sums: np.ndarray, block: Block) -> None:
        deviations = (block.values - block.look_up(rough)) / block.look_up(width)
        block.reduce_into(sums[0], np.add, deviations)
        block.reduce_into(sums[1], np.add, np.square(deviations))

    with np.errstate(over="ignore"):  # in absent cells, which are left out
        shift, square = tensor.total((2, *shape), second) / count
    deviation, mean = width * np.sqrt(np.maximum(square - shift**2, 0)), rough + width * shift
    # Averaging equal readings leaves differences in the last bits, which are no variation.
    varies &= (width > 8 * np.spacing(np.abs(mean))) & (deviation > 0)
    return Scaling(modes, mean, np.where(varies, deviation, 1.0), seen, varies)
