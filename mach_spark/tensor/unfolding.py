"""Rows of an unfolding, cut from the blocks that hold them whole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.tensor.accumulator import densify
from mach_spark.tensor.blocks import Block, concatenate
from mach_spark.tensor.geometry import INDEX, Shape, is_dense, volume
from mach_spark.tensor.kernels.gram import add_half_gram
from mach_spark.tensor.merge import enclosing_box, sort_keys, sorted_with_order


@dataclass(frozen=True)
class SparseRows:
    """A CSR matrix. It becomes SciPy's only for a product, since SciPy is slow to import."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        shape = (len(self.starts) - 1, self.width)
        return csr_array((self.values, self.columns, self.starts), shape=shape)


@dataclass(frozen=True)
class Rows:
    """Some rows of a matrix, with their numbers where those are known."""

    numbers: np.ndarray | None
    matrix: np.ndarray | SparseRows

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + (0 if self.numbers is None else self.numbers.nbytes)

    @property
    def operand(self) -> Any:
        """The matrix, as something that `@` takes."""
        return self.matrix.to_scipy() if isinstance(self.matrix, SparseRows) else self.matrix

    def add_half_gram(self, out: np.ndarray) -> None:
        """Add H to `out`, where H + H' is M'M."""
        if isinstance(self.matrix, SparseRows):
            add_half_gram(self.matrix.starts, self.matrix.columns, self.matrix.values, out)
        else:
            out += 0.5 * (self.matrix.T @ self.matrix)

    def plus(self, other: Rows) -> Rows:
        """The sum of two dense sets of rows, which may have numbers in common."""
        assert self.numbers is not None
        assert other.numbers is not None
        numbers = np.union1d(self.numbers, other.numbers)
        total = np.zeros((len(numbers), self.operand.shape[1]))
        total[np.searchsorted(numbers, self.numbers)] = self.operand
        total[np.searchsorted(numbers, other.numbers)] += other.operand
        return Rows(numbers, total)


def unfolding_rows(
    blocks: Sequence[Block], shape: Shape, column_modes: Sequence[int], *, numbered: bool
) -> Rows:
    """The blocks' rows of the matrix that has `column_modes` in its columns.

    Rows run over the other modes. On both sides the earliest mode varies fastest.
    """
    row_modes = [mode for mode in range(len(shape)) if mode not in column_modes]
    width = math.prod(shape[mode] for mode in column_modes)
    spans = enumerate(enclosing_box(blocks))
    box = tuple((0, shape[mode]) if mode in column_modes else span for mode, span in spans)

    if is_dense(sum(block.count for block in blocks), volume(box)):
        array = densify(blocks, box).values
        matrix = array.transpose(*row_modes, *reversed(column_modes)).reshape(-1, width)
        grid = np.ix_(*(np.arange(*box[mode]) for mode in row_modes))
        return Rows(_position(grid, shape, row_modes).ravel() if numbered else None, matrix)

    entries = concatenate(blocks)
    order, ranked = sorted_with_order(sort_keys([entries.index[mode] for mode in row_modes]))
    starts = np.flatnonzero(np.r_[True, ranked[1:] != ranked[:-1], True]).astype(INDEX)
    columns = _position([entries.index[mode] for mode in column_modes], shape, column_modes)
    rows = SparseRows(starts, columns.astype(INDEX).take(order), entries.values.take(order), width)
    if not numbered:
        return Rows(None, rows)
    return Rows(
        _position(entries.index.take(order[starts[:-1]], 1)[row_modes], shape, row_modes), rows
    )


def _position(
    columns: Sequence[np.ndarray] | np.ndarray, shape: Shape, modes: Sequence[int]
) -> np.ndarray:
    position, stride = columns[0], shape[modes[0]]
    for column, mode in zip(columns[1:], modes[1:], strict=True):
        position = position + column * np.int64(stride)
        stride *= shape[mode]
    return position
