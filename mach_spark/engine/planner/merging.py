"""How rows with the same coordinates are merged: in one array, in dense tiles or by sorting."""

import math
from collections.abc import Callable

import numpy as np

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.engine.local import KEPT_SHARE
from mach_spark.tensor.blocks import BLOCK_ENTRIES, SparseBlock
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.wide import RawBlock, WideBlock


def should_assemble(engine: Engine, shape: Shape, rows: int, bytes_per_cell: int) -> bool:
    """Whether to add all rows into one dense array in memory."""
    cells = math.prod(shape)
    if not engine.shares_memory or not is_dense(rows, cells):
        return False
    size = words.size(nbytes := cells * bytes_per_cell)
    if nbytes > engine.budget.driver * KEPT_SHARE:
        engine.announce(f"streaming blocks, as a dense array of {size} would not fit")
        return False
    engine.announce(f"one dense array, as the tensor is mostly full and takes {size}")
    return True


def dense_tile_cells(engine: Engine, shape: Shape, rows: int) -> int | None:
    """How large a tile can be that is merged in a dense array, or None to merge by sorting.

    An array needs less room than a sort, and larger tiles cut each block into fewer pieces.
    """
    cells, most = math.prod(shape), min(16 * BLOCK_ENTRIES, engine.budget.task // 64)
    return most if is_dense(rows, cells) and cells // max(shape) <= most else None


def shuffle_test(engine: Engine, shape: Shape, rows: int) -> Callable[[RawBlock], bool]:
    """A test for tasks: whether one block is enough to show that all have to be shuffled.

    It is if it lies all over the longest mode of a mostly full tensor.
    """
    mode, tiled = shape.index(max(shape)), dense_tile_cells(engine, shape, rows) is not None

    def scattered(block: RawBlock) -> bool:
        if not tiled or not isinstance(block, SparseBlock | WideBlock):
            return False
        low, high = np.quantile(block.index[mode, ::64], [0.25, 0.75])
        return high - low > shape[mode] / 4

    return scattered
