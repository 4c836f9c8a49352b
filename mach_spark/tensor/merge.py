"""Merging repeated coordinates, and proving that there are none."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.tensor.accumulator import densify
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock, concatenate
from mach_spark.tensor.geometry import Box, Shape, is_dense, volume
from mach_spark.tensor.wide import RawBlock, WideBlock

CHEAP_TO_SORT = 1 << 16


def enclosing_box(blocks: Sequence[RawBlock]) -> Box:
    boxes = np.array([block.box for block in blocks])
    starts, stops = boxes[:, :, 0].min(axis=0), boxes[:, :, 1].max(axis=0)
    return tuple(zip(starts.tolist(), stops.tolist(), strict=True))


def merge(blocks: Sequence[RawBlock], outer: int = 0) -> Block:
    """One block in which values and weights at the same coordinates are summed.

    If that is an array, mode `outer` varies slowest in it.
    """
    box = enclosing_box(blocks)
    if is_dense(sum(block.count for block in blocks), volume(box)):
        return densify(blocks, box, outer)
    entries = concatenate([block.entries() for block in blocks])
    order, keys = sorted_with_order(sort_keys(entries.index))
    entries = replace(entries.at(order), distinct=True)
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    if len(starts) == entries.count:
        return entries
    weights = np.ones(entries.count, np.int32) if entries.weights is None else entries.weights
    return SparseBlock(
        entries.index.take(starts, axis=1),
        np.add.reduceat(entries.values, starts),
        np.add.reduceat(weights, starts),
    )


def merged_early(block: RawBlock) -> RawBlock:
    """Wide rows merged, unless they lie so scattered that a shuffle will merge them anyway."""
    if not isinstance(block, WideBlock):
        return block
    cheap = block.count <= CHEAP_TO_SORT or is_dense(block.count, volume(block.box))
    return merge([block]) if block.ordered or cheap else block


def sort_keys(columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Non-negative int64 keys that sort and compare as the coordinates do, for any shape."""
    keys, span = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        start = int(column.min())
        length = int(column.max()) - start + 1
        if span * length >= 2**63:
            distinct, keys = np.unique(keys, return_inverse=True)
            span = len(distinct)
        keys *= length
        keys += column - start
        span *= length
    return keys


def sorted_with_order(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts non-negative keys, and the sorted keys."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return (order := np.argsort(keys)), keys[order]
    # Sorting values is several times faster than argsort, so each carries its place.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed & ((1 << bits) - 1), packed >> bits


def settle(block: Block, *, mean: bool, in_place: bool = False) -> Block:
    """A merged block with its final values, and weights that only mark absent cells."""
    if block.weights is None:
        return block
    values = block.values
    if mean and block.weights.max() > 1:
        values = np.divide(values, np.maximum(block.weights, 1), out=values if in_place else None)
    if isinstance(block, SparseBlock):
        return SparseBlock(block.index, values)
    return DenseBlock(block.origin, values, None if block.weights.all() else block.present)


def overlapping_boxes(boxes: Sequence[Box]) -> set[Box]:
    """The boxes that may share a cell with another one. All others certainly don't."""
    spans = np.array(boxes, np.int64)
    suspects: set[Box] = set()
    groups = [np.arange(len(boxes))] if len(boxes) > 1 else []
    while groups:
        group = groups.pop()
        for mode in range(spans.shape[1]):
            group = group[np.argsort(spans[group, mode, 0])]
            reach = np.maximum.accumulate(spans[group, mode, 1])
            gaps = np.flatnonzero(spans[group[1:], mode, 0] >= reach[:-1]) + 1
            if len(gaps):
                groups += [part for part in np.split(group, gaps) if len(part) > 1]
                break
        else:
            suspects.update(boxes[i] for i in group.tolist())
    return suspects


def even_cuts(length: int, parts: float) -> np.ndarray:
    """The bounds of at least `parts` ranges of equal length, as far as the mode allows."""
    return np.r_[np.arange(0, length, max(1, length // max(1, math.ceil(parts)))), length]


def cut_boxes(shape: Shape, most: int, modes: Sequence[int]) -> list[Box]:
    """Boxes of up to `most` cells that tile a shape. `modes` are cut in turn, as far as needed."""
    spans, cells = [[(0, length)] for length in shape], math.prod(shape)
    for mode in modes:
        cells //= shape[mode]
        step = max(1, most // cells)
        spans[mode] = [(i, min(i + step, shape[mode])) for i in range(0, shape[mode], step)]
        if cells <= most:
            break
    return list(itertools.product(*spans))
