"""A tensor whose blocks live in an engine."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.engine.planner.solving import should_collect
from mach_spark.tensor.blocks import Block, ones_like
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.merge import even_cuts
from mach_spark.tensor.norms import energy, norm
from mach_spark.tensor.products import add_energies
from mach_spark.tensor.stacking import coalesced


@dataclass(frozen=True)
class Tiles:
    """Blocks regrouped by ranges of one mode: tile t holds all from cuts[t] to cuts[t + 1]."""

    cuts: np.ndarray
    blocks: Dataset[tuple[int, list[Block]]]


@dataclass(frozen=True, eq=False)
class Tensor:
    """Blocks that share no coordinates, with what a scan has found out about them."""

    engine: Engine
    blocks: Dataset[Block]
    shape: Shape
    entries: int
    nbytes: int
    norm: float
    probe: np.ndarray | None = None  # (d, n): a few entries' index in each mode, to balance tiles
    _tiles: dict[int, Tiles] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, engine: Engine, block: Block, shape: Shape) -> Tensor:
        """A tensor of one block that the driver has."""
        blocks = engine.distribute([block] if block.count else [])
        return cls(engine, blocks, shape, block.count, block.nbytes, norm(block.values))

    @property
    def order(self) -> int:
        return len(self.shape)

    @property
    def longest(self) -> int:
        return self.shape.index(max(self.shape))

    def map(self, function: Callable[[Block], Block], **changes: object) -> Tensor:
        return replace(self, blocks=self.blocks.map(function), **changes)  # type: ignore[arg-type]

    def where(self, keep: Callable[[Block], np.ndarray]) -> Tensor:
        """The entries that a mask over each block's values selects. The totals become bounds."""
        kept = self.blocks.map(lambda block: block.entries(keep(block)))
        return replace(self, blocks=kept.filter(lambda block: block.count > 0))  # type: ignore[arg-type]

    def take(self, mode: int, wanted: np.ndarray) -> Tensor:
        """The slices at some ascending indices of a mode. The totals become bounds."""
        if len(wanted) == self.shape[mode]:
            return self
        shape = (*self.shape[:mode], len(wanted), *self.shape[mode + 1 :])
        blocks: Dataset[Block] = self.blocks.flat_map(lambda block: block.take(mode, wanted))
        return replace(self, blocks=blocks, shape=shape, probe=None)

    def cache(self, *, spill: bool = True) -> Tensor:
        return replace(self, blocks=self.blocks.cache(spill=spill))

    def scaled(self, factor: float) -> Tensor:
        if factor == 1:
            return self
        return self.map(lambda b: b.with_values(b.values * factor), norm=self.norm * factor)

    def collect_if_small(self, what: str, *, is_sample: bool = False) -> Tensor:
        """This tensor on the driver, if that is the better place to solve it."""
        if not should_collect(self.engine, self.nbytes, what, is_sample=is_sample):
            return self
        return self.collected()

    def collected(self) -> Tensor:
        engine = self.engine.driver()
        blocks = list(coalesced(self.blocks.collect()))
        return replace(self, engine=engine, blocks=engine.distribute(blocks))

    def total(self, shape: Shape, add: Callable[[np.ndarray, Block], object]) -> np.ndarray:
        """One scan that sums into an array."""
        return self.blocks.fold(lambda: np.zeros(shape), add, add_in_place)

    def counted(self) -> Tensor:
        """This tensor with the exact totals of its blocks, by one scan."""

        def add(totals: np.ndarray, block: Block) -> None:
            totals += (block.count, block.nbytes, energy(block.values))

        entries, nbytes, squares = self.total((3,), add).tolist()
        return replace(self, entries=int(entries), nbytes=int(nbytes), norm=math.sqrt(squares))

    def mean(self) -> float:
        """The mean of the present cells, by one scan."""

        def add(total: np.ndarray, block: Block) -> None:
            total += block.values.sum()

        return float(self.total((1,), add)[0]) / self.entries

    def slice_counts(self) -> list[np.ndarray]:
        """For each mode, the number of present cells in each of its slices, by one scan."""
        return list(self.map(ones_like).slice_energies(range(self.order)).values())

    def slice_energies(self, modes: Sequence[int]) -> dict[int, np.ndarray]:
        """For each of `modes`, the sum of squares of each of its slices, all in one scan."""
        ends = np.cumsum([self.shape[mode] for mode in modes]).tolist()
        spans = {m: slice(end - self.shape[m], end) for m, end in zip(modes, ends, strict=True)}

        def add(total: np.ndarray, block: Block) -> None:
            for mode, span in spans.items():
                add_energies(block, mode, total[span])

        sums = self.total((ends[-1],), add)
        return {mode: sums[span] for mode, span in spans.items()}

    def tiles(self, mode: int, longest: int | None = None) -> Tiles:
        """`regrouped`, and kept for later calls until `drop_tiles`."""
        known = self._tiles.get(mode)
        if known is None or (longest and np.diff(known.cuts).max() > longest):
            if known is not None:
                known.blocks.release()
            fresh = self.regrouped(mode, longest)
            local = self.engine.shares_memory  # its shuffle already keeps the pieces
            self._tiles[mode] = fresh if local else Tiles(fresh.cuts, fresh.blocks.cache())
        return self._tiles[mode]

    def regrouped(self, mode: int, longest: int | None = None, entries: int | None = None) -> Tiles:
        """A shuffle by ranges of `mode`, each of about `entries` and at most `longest` long."""
        length, engine = self.shape[mode], self.engine
        parts = max(
            engine.budget.slots, math.ceil(self.entries / (entries or tile_entries(engine)))
        )
        balanced = even_cuts(length, parts)
        if self.probe is not None:
            balanced = np.sort(self.probe[mode])[np.arange(1, parts) * self.probe.shape[1] // parts]
        even = even_cuts(length, length / (longest or length))
        cuts = np.array(sorted({*balanced.tolist(), *even.tolist()}))
        # A few tiles go to each partition, as many as one task can hold.
        partitions = max(parts, (len(cuts) - 1) // 4)
        pieces = self.blocks.flat_map(lambda block: block.split(mode, cuts))
        return Tiles(cuts, pieces.group_by_key(partitions))

    def drop_tiles(self) -> None:
        while self._tiles:
            self._tiles.popitem()[1].blocks.release()


def add_in_place(total: np.ndarray, other: np.ndarray) -> np.ndarray:
    total += other
    return total
