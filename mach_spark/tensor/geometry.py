"""Shapes and boxes, and the coordinates and positions of their cells."""

import math
from collections.abc import Sequence

import numpy as np

from mach_spark.tensor.kernels.scatter import add_multiple

Shape = tuple[int, ...]
Box = tuple[tuple[int, int], ...]  # half-open (start, stop) in every mode

INDEX = np.int32
FLOAT = 8  # bytes
MAX_MODE_LENGTH = int(np.iinfo(INDEX).max)
_CELLS_PER_ENTRY = 4


def volume(box: Box) -> int:
    return math.prod(stop - start for start, stop in box)


def is_dense(entries: int, cells: int) -> bool:
    """Whether an array of all cells is about as small as a list of entries. It is far faster."""
    return cells <= _CELLS_PER_ENTRY * entries


def bounding_box(columns: Sequence[np.ndarray] | np.ndarray) -> Box:
    return tuple((int(column.min()), int(column.max()) + 1) for column in columns)


def run_box(shape: Shape, most: int) -> Shape:
    """The sides of a box of at most `most` cells that is one run of rows in C order."""
    sides: list[int] = []
    for length in reversed(shape):
        sides.insert(0, min(length, most))
        most = max(1, most // length)
    return tuple(sides)


def unravel(positions: np.ndarray, shape: Shape) -> np.ndarray:
    """(d, n) coordinates of C-order positions; several times faster than np.unravel_index."""
    index = np.empty((len(shape), len(positions)), INDEX)
    rest = positions.astype(INDEX) if math.prod(shape) <= MAX_MODE_LENGTH else positions
    for mode in range(len(shape) - 1, 0, -1):
        quotient = rest // shape[mode]
        index[mode] = rest - quotient * shape[mode]
        rest = quotient
    index[0] = rest
    return index


def ranges(column: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray | None, dict[int, slice]]:
    """An order that groups a column by the ranges between `cuts`, and the rows of those it meets.

    `cuts` start at 0. The order is None if the column is sorted already.
    """
    order = None
    if (column[1:] >= column[:-1]).all():
        bounds = np.searchsorted(column, cuts.astype(INDEX))
    else:
        kind = np.min_scalar_type(len(cuts))  # NumPy's stable sort is a radix sort up to 16 bits.
        if cuts[-1] <= len(column):
            part = np.repeat(np.arange(len(cuts) - 1, dtype=kind), np.diff(cuts)).take(column)
        else:
            part = (np.searchsorted(cuts, column, side="right") - 1).astype(kind)
        order = np.argsort(part, kind="stable")
        bounds = np.r_[0, np.bincount(part, minlength=len(cuts) - 1).cumsum()]
    met = np.flatnonzero(np.diff(bounds)).tolist()
    return order, {number: slice(bounds[number], bounds[number + 1]) for number in met}


def positions(index: np.ndarray, steps: np.ndarray, origin: Sequence[int]) -> np.ndarray:
    """steps @ (index - origin) for (d, n) coordinates, as int64."""
    found = np.full(index.shape[1], -(steps @ origin))
    for column, step in zip(index, steps.tolist(), strict=True):
        if step:
            add_multiple(column, step, found)
    return found


def steps_of(box: Box, order: Sequence[int]) -> np.ndarray:
    """Each mode's stride in an array over some modes of a box, slowest first. The others get 0."""
    steps = np.zeros(len(box), np.int64)
    steps[list(order)] = [volume(tuple(box[m] for m in order[n + 1 :])) for n in range(len(order))]
    return steps


def as_slice(indices: np.ndarray) -> np.ndarray | slice:
    """Return consecutive indices as a slice, which selects without a copy, and others unchanged."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def stored_order(array: np.ndarray) -> list[int]:
    """An array's axes as they lie in memory, slowest first."""
    return np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
