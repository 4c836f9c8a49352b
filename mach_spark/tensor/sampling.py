"""MACH's sampler: a hash of the seed and an entry's coordinates.

The sample therefore depends on neither row order, partitioning, retries nor engine. The hash is
Spark SQL's `xxhash64(seed, i1, ..., id)` on longs, so the JVM can draw the same sample.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.kernels.hashing import HASH_BITS, HASHES, hash_into, sample_box

_SPARK_HASH_SEED = 42


@dataclass(frozen=True)
class HashSampler:
    """Keeps an entry with probability `p`. With one seed, a smaller p keeps a subset.

    The same hash marks a share `check` of the entries, independently: they lie in a range of
    hashes that has the share p of itself below the limit.
    """

    p: float
    seed: int
    check: float = 0.0

    @property
    def limit(self) -> int:
        """An entry is kept when the top `HASH_BITS` bits of its hash are below this."""
        return int(self.p * 2**HASH_BITS)

    @property
    def widened(self) -> HashSampler:
        """A sampler that keeps all that this one keeps or marks."""
        return HashSampler(min(1.0, self.p + (1 - self.p) * self.check), self.seed)

    def keeps(self, block: Block) -> np.ndarray:
        """A mask over `block.values`."""
        if not isinstance(block, DenseBlock):
            return self.tops(block.entries()) < self.limit
        keep = np.zeros(block.values.shape, bool)
        keep[_within(block, self._sample_cells(block)[0].index)] = True
        return keep

    def draw(self, block: Block) -> tuple[SparseBlock, SparseBlock]:
        """Of a merged block: the kept entries, divided by p, and the marked ones."""
        if not isinstance(block, DenseBlock):
            entries, (kept_below, marked_from, marked_below) = block.entries(), self._limits
            tops = self.tops(entries)
            kept = entries.entries(tops < kept_below)
            marked = entries.entries((marked_from <= tops) & (tops < marked_below))
            return kept.with_values(kept.values / self.p), marked
        sample, marked = self._sample_cells(block)
        np.divide(sample.values, self.p, out=sample.values)
        if block.weights is None:
            return sample, marked
        return _present(block, sample), _present(block, marked)

    @cached_property
    def _limits(self) -> np.ndarray:
        marked_from = replace(self, p=self.p * (1 - self.check)).limit
        return np.array([self.limit, marked_from, self.widened.limit])

    @cached_property
    def _seeded(self) -> np.uint64:
        states = np.full(1, _SPARK_HASH_SEED, np.uint64)
        hash_into(states, np.array([self.seed], INDEX))
        return states[0]

    def tops(self, block: SparseBlock) -> np.ndarray:
        """The top `HASH_BITS` bits of each entry's hash."""
        states = np.full(block.count, self._seeded)
        for column in block.index:
            hash_into(states, column)
        states >>= np.uint64(64 - HASH_BITS)
        return states.view(np.int64)

    def _sample_cells(
        self, block: DenseBlock, room: Sequence[int] = ()
    ) -> tuple[SparseBlock, SparseBlock]:
        """The kept cells and the marked ones, present or not. `room` exceeds their numbers."""
        box, (*_, length), order = np.array(block.box), block.values.shape, block.values.ndim
        cells = np.ascontiguousarray(block.values).reshape(-1, length)
        room = room or [_room(share * cells.size) for share in (self.p, self.check)]
        kept, marked = (np.empty((order, own), INDEX) for own in room)
        found = kept, (values := np.empty(room[0])), marked, (counts := np.empty(2, np.int64))
        scratch = np.empty(length, np.uint64), np.empty(HASHES, np.uint64), box[:, 0].copy()
        sample_box(self._seeded, self._limits, box, cells, *found, *scratch)
        count, marks = counts.tolist()
        if count >= room[0] or marks >= room[1]:
            return self._sample_cells(block, [count + 1, marks + 1])
        kept, marked = np.ascontiguousarray(kept[:, :count]), marked[:, :marks]
        marked_values = block.values[_within(block, marked)]
        return SparseBlock(kept, values[:count]), SparseBlock(marked, marked_values)


@dataclass(frozen=True)
class SizeSampler:
    """Keeps an entry x with probability min(1, |x| / threshold), by the hash of `HashSampler`."""

    threshold: float
    seed: int

    def keeps(self, entries: SparseBlock) -> np.ndarray:
        """A mask over `entries.values`."""
        cutoffs = HashSampler(1.0, self.seed).tops(entries) * 2.0**-HASH_BITS
        cutoffs *= self.threshold
        return cutoffs < np.abs(entries.values)

    def draw(self, block: Block) -> SparseBlock:
        """The kept entries, divided by their probabilities, in units of the threshold."""
        entries = block.entries()
        kept = entries.entries(self.keeps(entries))
        sizes = np.maximum(np.abs(kept.values) / self.threshold, 1.0)
        return SparseBlock(kept.index, np.copysign(sizes, kept.values))


def _room(expected: float) -> int:
    """For a count that seldom exceeds it."""
    return int(expected + 4 * math.sqrt(expected)) + 4


def _within(block: DenseBlock, index: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(column - start for column, start in zip(index, block.origin, strict=True))


def _present(block: DenseBlock, cells: SparseBlock) -> SparseBlock:
    return cells.entries(block.present[_within(block, cells.index)])
