"""Columnar blocks of entries: the unit that engines move and kernels work on.

A block's `weights` tell how many input rows stand behind each value while repeated coordinates
are being merged. Afterwards they only mark, in a dense block, the cells that are present.
None means one row for every value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mach_spark.tensor.geometry import INDEX, Box, Shape, bounding_box, ranges, unravel
from mach_spark.tensor.kernels.checks import LANES, add_squares

BLOCK_ENTRIES = 1 << 20


class Fibres(NamedTuple):
    """Entries as kernels take them: between two `starts`, they differ only in mode `inner`."""

    inner: int
    coordinates: np.ndarray  # (d, n)
    starts: np.ndarray
    places: np.ndarray  # the entries' indices in mode `inner`
    values: np.ndarray


@dataclass(frozen=True)
class SparseBlock:
    """A list of entries: `index` is (d, n) int32 and `values` is (n,) float64."""

    index: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None
    distinct: bool = True  # False while coordinates may still repeat inside the block

    @classmethod
    def empty(cls, order: int) -> SparseBlock:
        return cls(np.zeros((order, 0), INDEX), np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def rows(self) -> int:
        return _rows(self)

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.values.nbytes + _nbytes(self.weights)

    @cached_property
    def box(self) -> Box:
        return bounding_box(self.index)

    @cached_property
    def fibres(self) -> Fibres:
        """Along the mode that changes fastest."""
        glance = self.index[:, :1024]
        changes = np.count_nonzero(glance[:, 1:] != glance[:, :-1], axis=1)
        inner = len(changes) - 1 - int(np.argmax(changes[::-1]))
        bounds = np.zeros(self.count + 1, bool)
        bounds[[0, -1]] = True
        for column in (column for mode, column in enumerate(self.index) if mode != inner):
            bounds[1:-1] |= column[1:] != column[:-1]
        starts = np.flatnonzero(bounds).astype(INDEX)
        return Fibres(inner, self.index, starts, self.index[inner], self.values)

    def entries(self, keep: np.ndarray | None = None) -> SparseBlock:
        """The entries that a mask over `values` selects; all by default."""
        return self if keep is None else self.at(np.flatnonzero(keep))

    def at(self, where: np.ndarray | slice) -> SparseBlock:
        index = self.index[:, where] if isinstance(where, slice) else self.index.take(where, 1)
        weights = None if self.weights is None else self.weights[where]
        return SparseBlock(index, self.values[where], weights, self.distinct)

    def with_values(self, values: np.ndarray) -> SparseBlock:
        return replace(self, values=values)

    def moved(self, offset: Sequence[int]) -> SparseBlock:
        return replace(self, index=self.index + np.array(offset, INDEX)[:, None])

    def look_up(self, table: np.ndarray) -> np.ndarray:
        """For each value, its element of a table that broadcasts against the tensor."""
        return table[self._cells_of(table)]

    def reduce_into(self, table: np.ndarray, ufunc: np.ufunc, terms: np.ndarray) -> None:
        """Fold one term for each value into a table that broadcasts against the tensor."""
        cells = np.ravel_multi_index(self._cells_of(table), table.shape)
        ufunc.at(table.reshape(-1), np.broadcast_to(cells, terms.shape), terms)

    def _cells_of(self, table: np.ndarray) -> tuple[np.ndarray | int, ...]:
        return tuple(i if n > 1 else 0 for i, n in zip(self.index, table.shape, strict=True))

    def take(self, mode: int, wanted: np.ndarray) -> Iterator[SparseBlock]:
        """The part at some ascending indices of a mode, if any, numbered by its place in them."""
        inside = np.flatnonzero(np.isin(self.index[mode], wanted))
        if len(inside):
            part = self.at(inside)
            part.index[mode] = np.searchsorted(wanted, part.index[mode])
            yield part

    def split(self, mode: int, cuts: np.ndarray) -> Iterator[tuple[int, SparseBlock]]:
        """The non-empty parts between consecutive `cuts` of a mode, with their numbers."""
        order, runs = ranges(self.index[mode], cuts)
        block = self if order is None else self.at(order)
        return ((number, block.at(rows)) for number, rows in runs.items())


@dataclass(frozen=True)
class DenseBlock:
    """Every cell of a box that starts at `origin`. Absent cells have value 0 and weight 0."""

    origin: Shape
    values: np.ndarray
    weights: np.ndarray | None = None
    distinct = True

    @property
    def count(self) -> int:
        return self.values.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def rows(self) -> int:
        return _rows(self)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + _nbytes(self.weights)

    @property
    def box(self) -> Box:
        return tuple((i, i + n) for i, n in zip(self.origin, self.values.shape, strict=True))

    @cached_property
    def squares(self) -> tuple[float, float]:
        """The sum of the values' squares, and the largest of them."""
        add_squares(self.values.ravel(order="K"), out := np.zeros((2, LANES)))
        return sum(out[0].tolist()), max(out[1].tolist())

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(*span) for span in self.box)

    @property
    def present(self) -> np.ndarray:
        if self.weights is None:
            return np.ones(self.values.shape, bool)
        return self.weights.astype(bool, copy=False)

    def entries(self, keep: np.ndarray | None = None) -> SparseBlock:
        """The present cells that a mask over `values` selects; all by default."""
        if keep is None:
            keep = self.present
        elif self.weights is not None:
            keep = keep & self.present
        positions = np.flatnonzero(keep)
        index = unravel(positions, self.values.shape)
        contiguous = self.values.flags.c_contiguous
        values = self.values.take(positions) if contiguous else self.values[tuple(index)]
        counted = self.weights is not None and self.weights.dtype != bool
        weights = self.weights[tuple(index)] if counted and self.weights is not None else None
        index += np.array(self.origin, INDEX)[:, None]
        return SparseBlock(index, values, weights)

    def with_values(self, values: np.ndarray) -> DenseBlock:
        if self.weights is not None:
            values = np.where(self.present, values, 0.0)
        return replace(self, values=values)

    def moved(self, offset: Sequence[int]) -> DenseBlock:
        origin = tuple(i + int(by) for i, by in zip(self.origin, offset, strict=True))
        return replace(self, origin=origin)

    def look_up(self, table: np.ndarray) -> np.ndarray:
        """For each value, its element of a table that broadcasts against the tensor."""
        spans = zip(self.slices, table.shape, strict=True)
        return table[tuple(span if n > 1 else slice(None) for span, n in spans)]

    def reduce_into(self, table: np.ndarray, ufunc: np.ufunc, terms: np.ndarray) -> None:
        """Fold one term for each present cell into a table that broadcasts against the tensor."""
        over = tuple(mode for mode, n in enumerate(table.shape) if n == 1)
        neutral = {"minimum": np.inf, "maximum": -np.inf}.get(ufunc.__name__, 0.0)
        if self.weights is not None:
            terms = np.where(self.present, terms, neutral)
        part = self.look_up(table)
        ufunc(part, ufunc.reduce(terms, axis=over, keepdims=True), out=part)

    def take(self, mode: int, wanted: np.ndarray) -> Iterator[DenseBlock]:
        """The part at some ascending indices of a mode, if any, numbered by its place in them."""
        first, stop = np.searchsorted(wanted, self.box[mode]).tolist()
        places = wanted[first:stop] - self.origin[mode]
        where: tuple[slice | np.ndarray, ...] = (slice(None),) * mode + (places,)
        # A view keeps the whole block in memory, so it is only for a run of most of it.
        if 2 * len(places) > self.values.shape[mode] and places[-1] - places[0] < len(places):
            where = (*where[:-1], slice(places[0], places[-1] + 1))
        origin = (*self.origin[:mode], first, *self.origin[mode + 1 :])
        weights = None if self.weights is None else self.weights[where]
        if (part := DenseBlock(origin, self.values[where], weights)).count:
            yield part

    def split(self, mode: int, cuts: np.ndarray) -> Iterator[tuple[int, DenseBlock]]:
        """The non-empty parts between consecutive `cuts` of a mode, with their numbers."""
        start, stop = self.box[mode]
        first = int(np.searchsorted(cuts, start, side="right")) - 1
        inside = cuts[(cuts > start) & (cuts < stop)].tolist()
        for number, (low, high) in enumerate(pairwise([start, *inside, stop]), first):
            where = (slice(None),) * mode + (slice(low - start, high - start),)
            origin = (*self.origin[:mode], low, *self.origin[mode + 1 :])
            weights = None if self.weights is None else self.weights[where]
            if weights is None or weights.any():
                yield number, DenseBlock(origin, self.values[where], weights)


Block = SparseBlock | DenseBlock


def concatenate(blocks: Sequence[Block]) -> SparseBlock:
    """The entries of several blocks, one after another."""
    parts = [block.entries() for block in blocks]
    if len(parts) == 1:
        return parts[0]
    weights = None
    if any(part.weights is not None for part in parts):
        weights = np.concatenate(
            [np.ones(p.count, np.int32) if p.weights is None else p.weights for p in parts]
        )
    index = np.concatenate([part.index for part in parts], axis=1)
    return SparseBlock(index, np.concatenate([part.values for part in parts]), weights)


def ones_like(block: Block) -> Block:
    """A block with the value 1 in each of the same present cells."""
    if isinstance(block, DenseBlock):
        return replace(block, values=block.present.astype(float))
    return block.with_values(np.ones(len(block.values)))


def _rows(block: Block) -> int:
    return block.count if block.weights is None else int(block.weights.sum(dtype=np.int64))


def _nbytes(array: np.ndarray | None) -> int:
    return 0 if array is None else array.nbytes
