"""Joining neighbouring blocks that are too small to be worked on well."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from mach_spark.tensor.blocks import BLOCK_ENTRIES, Block, DenseBlock, concatenate
from mach_spark.tensor.geometry import Box, volume

_WORTH_A_CALL = BLOCK_ENTRIES // 8
_MOST_STACKED = 64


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
    box: Box = ()
    filled = 0
    for block in blocks:
        if not isinstance(block, DenseBlock) or not _is_thin(block, widths):
            yield block
            continue
        if stack:
            wider = tuple(
                (min(a, c), max(b, d)) for (a, b), (c, d) in zip(box, block.box, strict=True)
            )
            filled += block.values.size
            if len(stack) < _MOST_STACKED and volume(wider) <= min(most, 4 * filled):
                stack.append(block)
                box = wider
                continue
            yield _stacked(stack, box)
        stack = [block]
        box = block.box
        filled = block.values.size
    if stack:
        yield _stacked(stack, box)


def _is_thin(block: DenseBlock, widths: Mapping[int, int]) -> bool:
    touched = sum(block.values.shape[mode] * width for mode, width in widths.items())
    return 2 * touched > block.values.size


def _stacked(blocks: list[DenseBlock], box: Box) -> DenseBlock:
    if len(blocks) == 1:
        return blocks[0]
    largest = max(blocks, key=lambda block: block.values.size)
    values = np.zeros_like(largest.values, shape=[stop - start for start, stop in box])
    for block in blocks:
        values[block.moved([-start for start, _ in box]).slices] += block.values
    return DenseBlock(tuple(start for start, _ in box), values)
