"""Rows of a wide table, kept whole until they are merged.

A row's metrics share its coordinates. Shuffling rows and not entries so moves under half the
bytes, and sorts once for all the metrics.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.geometry import INDEX, Box, bounding_box, ranges


@dataclass(frozen=True)
class WideBlock:
    """`index` is (d, n), with zeros in `mode`. `values` is (metrics, n).

    NaN marks a gap, and no row is all gaps.
    """

    index: np.ndarray
    mode: int
    values: np.ndarray
    ordered: bool = False  # whether the rows are sorted, and so lie apart from other blocks

    @cached_property
    def count(self) -> int:
        return self.values.size - int(np.count_nonzero(np.isnan(self.values)))

    @property
    def rows(self) -> int:
        return self.count

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.values.nbytes

    @property
    def box(self) -> Box:
        box = bounding_box(self.index)
        return (*box[: self.mode], (0, len(self.values)), *box[self.mode + 1 :])

    def entries(self) -> SparseBlock:
        present = ~np.isnan(self.values.T)
        index = np.repeat(self.index, present.sum(axis=1), axis=1)
        metrics = np.arange(len(self.values), dtype=INDEX)
        index[self.mode] = np.broadcast_to(metrics, present.shape)[present]
        return SparseBlock(index, self.values.T[present], distinct=False)

    def split(self, mode: int, cuts: np.ndarray) -> Iterator[tuple[int, RawBlock]]:
        """The non-empty parts between consecutive `cuts` of a mode, with their numbers."""
        if mode == self.mode:
            yield from self.entries().split(mode, cuts)
            return
        order, runs = ranges(self.index[mode], cuts)
        index, values = (
            a if order is None else a.take(order, 1) for a in (self.index, self.values)
        )
        for number, rows in runs.items():
            yield number, replace(self, index=index[:, rows], values=values[:, rows])


RawBlock = Block | WideBlock  # as a reader gives it
