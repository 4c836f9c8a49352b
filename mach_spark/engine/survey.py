"""The first scan: merge repeated coordinates, take totals and draw the sample."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.engine.progress import log
from mach_spark.engine.routes import Routes
from mach_spark.engine.tensor import Tensor
from mach_spark.tensor.blocks import BLOCK_ENTRIES, INDEX, Block, DenseBlock, Shape, SparseBlock
from mach_spark.tensor.canvas import Canvas, paint
from mach_spark.tensor.coin import Coin
from mach_spark.tensor.merge import crowded, enclosing_box, even_cuts, merge, merged_early, settle
from mach_spark.tensor.stacking import coalesced
from mach_spark.tensor.summary import Summary, norm
from mach_spark.tensor.wide import Raw


@dataclass(frozen=True)
class Wanted:
    """What a scan should do beside taking totals."""

    coin: Coin | None = None
    largest: bool = False
    check: Coin | None = None  # of a few entries for the driver, to estimate accuracy with
    slices: tuple[int, np.ndarray] | None = None  # a mode and a few indices, for the driver too
    keep: str = "memory"  # blocks for later scans: "nothing", what fits in "memory", or "all"
    last: bool = False  # whether no later scan follows


@dataclass(frozen=True)
class Unmerged:
    """Blocks as they were read, whose coordinates may repeat."""

    blocks: Dataset[Raw]
    shape: Shape
    rows: int  # or more
    mean: bool = False
    ordered: bool = False


@dataclass(frozen=True)
class Survey:
    tensor: Tensor
    summary: Summary
    sample: Tensor | None
    drawn: Dataset  # what holds the sample
    reads: int = 1


def survey(routes: Routes, read: Unmerged, wanted: Wanted) -> Survey:
    """Sorted input proves by its blocks' boxes that no coordinate repeats, and is read once.

    Otherwise the blocks that overlap are merged, and the scan is made again.
    """
    counts = np.int32 if read.mean else np.uint8  # a sum only needs to know that a cell repeats
    per_cell = 8 + np.dtype(counts).itemsize
    early = wanted.keep != "nothing" and not read.ordered
    if early and routes.assemble(read.shape, read.rows, per_cell):
        return _assembled(routes, read, counts, wanted)
    blocks: Dataset[Any] = read.blocks.map(merged_early)
    kept = keeping(blocks, wanted)
    first = scan(routes, kept, read.shape, wanted, mean=read.mean)
    suspects = crowded(first.summary.boxes) if first.summary.boxes else set()
    if not suspects:
        return first

    first.drawn.release()
    clear = set(first.summary.boxes) - suspects
    probe, entries = first.summary.probe, first.summary.entries
    del first
    if not early and not clear and routes.assemble(read.shape, read.rows, per_cell):
        kept.release()
        return replace(_assembled(routes, read, counts, wanted), reads=2)
    log.info("route: merging by a shuffle, as the order of the rows lets coordinates repeat")
    mixed = kept.filter(lambda block: block.box in suspects) if clear else kept
    unmerged = Tensor(routes, mixed, read.shape, entries, 0, 0.0, probe)
    merged = _merged_by_shuffle(unmerged, whole=not clear)
    if not clear:
        kept.release()
    merged = merged if wanted.keep == "nothing" else merged.cache()
    if clear:
        merged = merged.union(kept.filter(lambda block: block.box not in suspects))
    return replace(scan(routes, merged, read.shape, wanted, mean=read.mean), reads=2)


def _merged_by_shuffle(unmerged: Tensor, *, whole: bool) -> Dataset[Block]:
    """`whole` says that the blocks are all of the tensor."""
    mode, cells = unmerged.longest, math.prod(unmerged.shape)
    most = unmerged.routes.canvas_cells(unmerged.shape, unmerged.entries) if whole else None
    if most is None:
        return unmerged.regrouped(mode).blocks.map(lambda tile: merge(tile[1]))
    tiles = unmerged.regrouped(mode, most * unmerged.shape[mode] // cells, entries=most).blocks
    return tiles.flat_map(lambda t: _filled(_slabs(paint(t[1], enclosing_box(t[1]), mode), mode)))


def _slabs(block: DenseBlock, mode: int) -> list[Block]:
    cuts = even_cuts(block.values.shape[mode], block.values.size / BLOCK_ENTRIES)
    return [slab for _, slab in block.split(mode, block.origin[mode] + cuts)]


def _filled(blocks: list[Block]) -> list[Block]:
    return [block for block in blocks if block.count]


def keeping(blocks: Dataset[Block], wanted: Wanted) -> Dataset[Block]:
    return blocks if wanted.keep == "nothing" else blocks.cache(spill=wanted.keep == "all")


def scan(
    routes: Routes, blocks: Dataset[Block], shape: Shape, wanted: Wanted, *, mean: bool = False
) -> Survey:
    """Survey blocks that are taken to share no coordinates."""

    def look(run: Iterable[Block]) -> Iterator[Summary | Block]:
        """The run's sample, and then its summary."""
        total = Summary()
        samples = (_look(block, total, wanted, mean) for block in run)
        yield from coalesced(sample for sample in samples if sample is not None)
        yield total

    seen = blocks.map_runs(look) if wanted.coin is None else blocks.map_runs(look).cache()
    summaries: Dataset[Any] = seen.filter(lambda item: isinstance(item, Summary))
    summary = summaries.fold(Summary, Summary.add, Summary.add)
    settled = blocks.map(lambda block: settle(block, mean=mean))
    tensor = Tensor(
        routes, settled, shape, summary.entries, summary.size, summary.norm, summary.probe
    )
    sample = None
    if wanted.coin is not None:
        drawn: Dataset[Any] = seen.filter(lambda item: not isinstance(item, Summary))
        nbytes = summary.sampled * entry_bytes(len(shape))
        totals = summary.sampled, nbytes, summary.sample_norm
        sample = Tensor(routes, drawn, shape, *totals, summary.probe)
    return Survey(tensor, summary, sample, seen)


def _look(block: Block, total: Summary, wanted: Wanted, mean: bool) -> SparseBlock | None:
    """Add a block to the summary, and return its sample if it has one."""
    if not block.distinct:
        total.add(Summary.of_unmerged(block))
        return None
    settled = settle(block, mean=mean)
    total.add(Summary.of(block, settled, largest=wanted.largest, floor=total.bound))
    if wanted.check is not None:
        total.checks.append(wanted.check.kept(settled))
    if wanted.slices is not None:
        total.slices += settled.take(*wanted.slices)
    if wanted.coin is None:
        return None
    sample = wanted.coin.sample(settled)
    total.sampled += sample.count
    total.sample_norm = math.hypot(total.sample_norm, norm(sample.values))
    return sample if sample.count else None


def entry_bytes(order: int) -> int:
    return 8 + order * np.dtype(INDEX).itemsize


def _assembled(routes: Routes, read: Unmerged, counts: type, wanted: Wanted) -> Survey:
    """Add all blocks into one array, and scan that in slabs along its longest mode."""
    shape = read.shape
    longest = shape.index(max(shape))
    box = tuple((0, length) for length in shape)
    canvas = Canvas(box, outer=longest, counts=counts)
    slabs = _slabs(canvas.block, longest)
    # The first touch of memory is slow, and would otherwise fall to one thread that holds a lock.
    routes.engine.distribute(slabs).map(lambda slab: slab.values.fill(0)).collect()

    def add(block: Raw) -> int:
        canvas.add(block)
        return block.rows

    rows = sum(read.blocks.map(add).collect())
    # Cached, so that the budget counts them.
    held = routes.engine.distribute(_filled(slabs)).cache(spill=False)
    found = scan(routes, held, shape, wanted, mean=read.mean)
    found.summary.rows = rows  # The counts in the array stop at their type's limit.
    return found
