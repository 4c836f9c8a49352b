"""Joining neighbouring blocks that are too small to be worked on well."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from mach_spark.tensor.blocks import BLOCK_ENTRIES, Block, DenseBlock, concatenate
from mach_spark.tensor.geometry import volume
from mach_spark.tensor.merge import enclosing_box

_WORTH_A_CALL = BLOCK_ENTRIES // 8


def coalesced(blocks: Iterable[Block]) -> Iterator[Block]:
    """Join small lists of entries, each of which costs a call of every kernel."""
    pending: list[Block] = []
    count = 0
    for block in blocks:
        if isinstance(block, DenseBlock) or block.count >= _WORTH_A_CALL:
            yield block
            continue
        pending.append(block)
        if (count := count + block.count) >= _WORTH_A_CALL:
            yield concatenate(pending)
            pending, count = [], 0
    if pending:
        yield concatenate(pending)


def stack_thin_blocks(
    blocks: Iterable[Block], widths: Mapping[int, int], most: int
) -> Iterator[Block]:
    """Blocks with the same sum, for projections that have `widths` columns in those modes.

    A few whole time series add to every row of the time mode's projection, which can be far larger
    than they are. A stack of them, of up to `most` cells, pays for that once. Its box may overlap
    that of another block.
    """
    stack: list[DenseBlock] = []
    for block in blocks:
        if not isinstance(block, DenseBlock) or not _is_thin(block, widths):
            yield block
            continue
        if stack and not _can_stack([*stack, block], most):
            yield _stacked(stack)
            stack = []
        stack.append(block)
    if stack:
        yield _stacked(stack)


def _is_thin(block: DenseBlock, widths: Mapping[int, int]) -> bool:
    touched = sum(block.values.shape[mode] * width for mode, width in widths.items())
    return 2 * touched > block.values.size


def _can_stack(blocks: list[DenseBlock], most: int) -> bool:
    filled = sum(block.values.size for block in blocks)
    return len(blocks) <= 64 and volume(enclosing_box(blocks)) <= min(most, 4 * filled)


def _stacked(blocks: list[DenseBlock]) -> DenseBlock:
    if len(blocks) == 1:
        return blocks[0]
    box, largest = enclosing_box(blocks), max(blocks, key=lambda block: block.values.size)
    values = np.zeros_like(largest.values, shape=[stop - start for start, stop in box])
    for block in blocks:
        values[block.moved([-start for start, _ in box]).slices] += block.values
    return DenseBlock(tuple(start for start, _ in box), values)
