"""The first scan of an input, and the merging of the coordinates that repeat in it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.distributed.scan import ScanOptions, ScanResult, cached_as_asked, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.machine import release_free_memory
from mach_spark.engine.planner.merging import dense_tile_cells, should_assemble, shuffle_test
from mach_spark.engine.progress import log
from mach_spark.tensor.accumulator import DenseAccumulator, densify
from mach_spark.tensor.blocks import BLOCK_ENTRIES, Block, DenseBlock
from mach_spark.tensor.geometry import FLOAT, Box, Shape
from mach_spark.tensor.merge import (
    enclosing_box,
    even_cuts,
    merge,
    merged_early,
    overlapping_boxes,
    settle,
)
from mach_spark.tensor.wide import RawBlock


@dataclass(frozen=True)
class UnmergedBlocks:
    """Blocks as they were read, whose coordinates may repeat."""

    blocks: Dataset[RawBlock]
    shape: Shape
    rows: int  # or more
    mean: bool = False
    ordered: bool = False

    @property
    def counts(self) -> np.dtype:
        """The type that counts a cell's rows. A sum only needs to know that a cell repeats."""
        return np.dtype(np.int32 if self.mean else np.uint8)

    @property
    def longest(self) -> int:
        return self.shape.index(max(self.shape))


def scan_and_merge(engine: Engine, read: UnmergedBlocks, options: ScanOptions) -> ScanResult:
    """Sorted input proves by its blocks' boxes that no coordinate repeats, and is read once.

    Otherwise the blocks that overlap are merged, and the scan is made again.
    """
    if options.keep != "nothing" and not read.ordered and _fits_one_array(engine, read):
        return _assembled(engine, read, options)
    blocks: Dataset[Any] = read.blocks.map(merged_early)
    kept, needs_shuffle = (
        cached_as_asked(blocks, options),
        shuffle_test(engine, read.shape, read.rows),
    )
    first = scan(engine, kept, read.shape, options, mean=read.mean, needs_shuffle=needs_shuffle)
    summary = first.summary
    suspects = overlapping_boxes(summary.boxes) if summary.boxes else set()
    if not suspects:
        return first

    first.drawn.release()
    some_clear = not summary.partial and bool(set(summary.boxes) - suspects)
    probe, entries = summary.probe, read.rows if summary.partial else summary.entries
    if summary.partial and engine.shares_memory:  # Next to nothing was kept.
        kept.release()
        kept = blocks
    del first, summary
    if not some_clear and _fits_one_array(engine, read):
        kept.release()
        return replace(_assembled(engine, read, options), reads=2)
    unmerged = Tensor(engine, kept, read.shape, entries, 0, 0.0, probe)
    merged = _merged(unmerged, suspects if some_clear else None, cache=options.keep != "nothing")
    return replace(scan(engine, merged, read.shape, options, mean=read.mean), reads=2)


def _fits_one_array(engine: Engine, read: UnmergedBlocks) -> bool:
    return should_assemble(engine, read.shape, read.rows, FLOAT + read.counts.itemsize)


def _merged(unmerged: Tensor, only: set[Box] | None, *, cache: bool) -> Dataset[Block]:
    """Shuffle all blocks, or `only` those with these boxes."""
    log.info("route: merging by a shuffle, as the order of the rows lets coordinates repeat")
    blocks = unmerged.blocks
    if only is None:
        merged = _shuffled(
            unmerged, dense_tile_cells(unmerged.engine, unmerged.shape, unmerged.entries)
        )
        blocks.release()
        return merged.cache() if cache else merged
    merged = _shuffled(replace(unmerged, blocks=blocks.filter(lambda b: b.box in only)), None)
    return (merged.cache() if cache else merged).union(blocks.filter(lambda b: b.box not in only))


def _shuffled(unmerged: Tensor, tile_cells: int | None) -> Dataset[Block]:
    """Tiles of the longest mode, each merged by a sort, or in an array of `tile_cells`."""
    mode, shape = unmerged.longest, unmerged.shape
    if tile_cells is None:
        return unmerged.regrouped(mode).blocks.map(lambda tile: merge(tile[1]))

    def merged(tile: tuple[int, list[Block]]) -> list[Block]:
        summed = densify(tile[1], enclosing_box(tile[1]), outer=mode)
        return [slab for slab in _slabs(summed, mode) if slab.count]

    longest = tile_cells * shape[mode] // math.prod(shape)
    return unmerged.regrouped(mode, longest, tile_cells).blocks.flat_map(merged)


def _assembled(engine: Engine, read: UnmergedBlocks, options: ScanOptions) -> ScanResult:
    """Add all blocks into one array, and scan that in slabs along its longest mode."""
    box = tuple((0, length) for length in read.shape)
    accumulator = DenseAccumulator(box, outer=read.longest, counts=read.counts.type)
    # The first touch of memory is slow, and would otherwise fall to one thread that holds a lock.
    parts = engine.budget.slots
    engine.distribute(range(parts)).map(lambda part: accumulator.touch(part, parts)).collect()

    def add(block: RawBlock) -> int:
        accumulator.add(block)
        return block.rows

    rows = sum(read.blocks.map(add).collect())
    release_free_memory()  # what decoding took
    slabs = [slab for slab in _slabs(accumulator.total(), read.longest) if slab.count]
    # Dealt out in turn, so that all threads have work where only some steps are wanted.
    slabs = [slab for first in range(parts) for slab in slabs[first::parts]]
    if read.mean:  # Every later pass would otherwise divide again.
        settled = engine.distribute(slabs).map(lambda slab: settle(slab, mean=True, in_place=True))
        slabs = settled.collect()
    held = engine.distribute(slabs).cache(spill=False)  # so that the budget counts them
    found = scan(engine, held, read.shape, options)
    found.summary.rows = rows  # The counts in the array stop at their type's limit.
    return found


def _slabs(block: DenseBlock, mode: int) -> list[Block]:
    cuts = even_cuts(block.values.shape[mode], block.values.size / BLOCK_ENTRIES)
    return [slab for _, slab in block.split(mode, block.origin[mode] + cuts)]
