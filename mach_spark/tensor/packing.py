"""Turning rows, as a file holds them, into blocks.

Most tables are sorted in some order of their modes. Such a batch is cut where it enters and
leaves a slice, so that the boxes of neighbouring batches don't overlap. That proves, with no
shuffle, that no coordinate repeats. Complete data becomes dense arrays with no copy.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.cycles import as_grids, cycles_of
from mach_spark.tensor.geometry import INDEX, bounding_box, is_dense, volume
from mach_spark.tensor.merge import CHEAP_TO_SORT, merge
from mach_spark.tensor.wide import WideBlock

_GLANCE = 1 << 12


def pack(columns: Sequence[np.ndarray], values: np.ndarray) -> Iterator[Block]:
    """Blocks for rows with valid indices. Rows whose value is NaN are left out."""
    if len(values) and np.isnan(values.max()):
        present = ~np.isnan(values)
        columns, values = [column[present] for column in columns], values[present]
    if not len(values):
        return
    if grids := _grids(columns, values):
        yield from grids
        return
    order, strict = _sort_order(columns)
    if not order and len(values) > CHEAP_TO_SORT:
        yield SparseBlock(_stack(columns), values, distinct=False)
        return
    for rows in _pieces([columns[mode] for mode in order[: len(columns) - 1]], 0, len(values)):
        piece = [column[rows] for column in columns]
        if strict and (grids := _grids(piece, values[rows])):
            yield from grids
        elif strict and not is_dense(len(piece[0]), volume(bounding_box(piece))):
            yield SparseBlock(_stack(piece), values[rows])
        else:
            yield merge([SparseBlock(_stack(piece), values[rows])], order[0] if order else 0)


def _grids(columns: Sequence[np.ndarray], values: np.ndarray) -> list[DenseBlock]:
    cycles = cycles_of(columns)
    return as_grids(cycles, values) if cycles else []


def without_nans(grid: DenseBlock) -> Iterator[Block]:
    """The block with its NaNs as absent cells, unless all are."""
    if not math.isnan(grid.squares[0]):
        yield grid
        return
    present = ~np.isnan(grid.values)
    block = DenseBlock(grid.origin, np.where(present, grid.values, 0.0), present)
    if block.count:
        yield block if is_dense(block.count, present.size) else block.entries()


def pack_wide(
    columns: Sequence[np.ndarray], mode: int, metrics: Sequence[np.ndarray]
) -> Iterator[WideBlock]:
    """Like `pack`, for rows with one value for each index of `mode`, which `columns` leave out."""
    empty = np.flatnonzero(np.isnan(metrics[0]))
    for metric in metrics[1:]:
        empty = empty[np.isnan(metric[empty])]
    if len(empty) == len(metrics[0]):
        return
    if len(empty):
        columns, metrics = ([np.delete(a, empty) for a in own] for own in (columns, metrics))
    order, _ = _sort_order(columns)
    for rows in _pieces([columns[own] for own in order], 0, len(columns[0])):
        keys = [column[rows] for column in columns]
        keys.insert(mode, np.zeros_like(keys[0]))
        yield WideBlock(_stack(keys), mode, np.stack([own[rows] for own in metrics]), bool(order))


def _stack(columns: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(columns, dtype=INDEX, casting="unsafe")


def _sort_order(columns: Sequence[np.ndarray]) -> tuple[list[int], bool]:
    """The modes by which the rows are sorted, slowest first, and whether no two rows tie."""
    order: list[int] = []
    tied = np.ones(len(columns[0]) - 1, bool)
    while len(order) < len(columns):
        for mode, column in enumerate(columns):
            if mode not in order and _ascends(column[:_GLANCE], tied) and _ascends(column, tied):
                order.append(mode)
                tied &= column[1:] == column[:-1]
                break
        else:
            return order, False
    return order, not tied.any()


def _ascends(column: np.ndarray, tied: np.ndarray) -> bool:
    falls = column[1:] < column[:-1]
    falls &= tied[: len(falls)]
    return not falls.any()


def _pieces(
    columns: Sequence[np.ndarray], start: int, stop: int, head: bool = True, tail: bool = True
) -> Iterator[slice]:
    """Cut sorted rows into the first slice, the whole slices and the last, and those again."""
    if not columns:
        yield slice(start, stop)
        return
    column = columns[0][start:stop]
    if column[0] == column[-1]:
        yield from _pieces(columns[1:], start, stop, head, tail)
        return
    low = start + int(np.searchsorted(column, column[0], side="right")) if head else start
    high = start + int(np.searchsorted(column, column[-1], side="left")) if tail else stop
    if head:
        yield from _pieces(columns[1:], start, low, True, False)
    if low < high:
        yield slice(low, high)
    if tail:
        yield from _pieces(columns[1:], high, stop, False, True)
