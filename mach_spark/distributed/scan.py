"""A scan that takes totals and draws the sample."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import INDEX, Shape
from mach_spark.tensor.merge import settle
from mach_spark.tensor.moments import Moments
from mach_spark.tensor.norms import norm
from mach_spark.tensor.sampling import HashSampler
from mach_spark.tensor.stacking import coalesced
from mach_spark.tensor.summary import Summary
from mach_spark.tensor.wide import RawBlock, WideBlock

Slices = tuple[int, np.ndarray]  # a mode, and a few ascending indices of it


@dataclass(frozen=True)
class ScanOptions:
    """What a scan should do beside taking totals."""

    sampler: HashSampler | None = None
    largest: bool = False
    slices: Slices | None = None  # to bring to the driver, for the detector
    start: Slices | None = None  # likewise, for the solver to start from
    moments: Shape | None = None  # the shape of the tables to gather them in
    keep: str = "memory"  # blocks for later scans: "nothing", what fits in "memory", or "all"
    last: bool = False  # whether no later scan follows


@dataclass(frozen=True)
class ScanResult:
    tensor: Tensor
    summary: Summary
    sample: Tensor | None
    drawn: Dataset  # what holds the sample
    reads: int = 1


def cached_as_asked(blocks: Dataset[Block], options: ScanOptions) -> Dataset[Block]:
    return blocks if options.keep == "nothing" else blocks.cache(spill=options.keep == "all")


def scan(
    engine: Engine,
    blocks: Dataset[Any],
    shape: Shape,
    options: ScanOptions,
    *,
    mean: bool = False,
    needs_shuffle: Callable[[RawBlock], bool] = lambda _: False,
) -> ScanResult:
    """Scan blocks that are taken to share no coordinates.

    A task gives up at the first block that is `needs_shuffle`, and the summary is then `partial`.
    """

    def samples(run: Iterable[RawBlock], total: Summary) -> Iterator[Block]:
        for block in run:
            if isinstance(block, WideBlock) or not block.distinct:
                total.add(Summary.of_unmerged(block))
                if needs_shuffle(block):
                    total.partial = True
                    return
            elif (sample := _look(block, total, options, mean)) is not None:
                yield sample

    def look(run: Iterable[RawBlock]) -> Iterator[Summary | Block]:
        """The run's sample, and then its summary."""
        yield from coalesced(samples(run, total := Summary()))
        yield total

    seen = blocks.map_runs(look) if options.sampler is None else blocks.map_runs(look).cache()
    summaries: Dataset[Any] = seen.filter(lambda item: isinstance(item, Summary))
    summary = summaries.fold(Summary, Summary.add, Summary.add)
    settled = blocks.map(lambda block: settle(block, mean=mean))
    tensor = Tensor(
        engine, settled, shape, summary.entries, summary.size, summary.norm, summary.probe
    )
    sample = None
    if options.sampler is not None:
        drawn: Dataset[Any] = seen.filter(lambda item: not isinstance(item, Summary))
        totals = summary.sampled, summary.sample_size, summary.sample_norm
        sample = Tensor(engine, drawn, shape, *totals, summary.probe)
    return ScanResult(tensor, summary, sample, seen)


def _look(block: Block, total: Summary, options: ScanOptions, mean: bool) -> Block | None:
    """Add a block to the summary, and return its sample if it has one."""
    settled = settle(block, mean=mean)
    total.add(Summary.of(block, settled, largest=options.largest, floor=total.bound))
    if options.slices is not None:
        total.slices += settled.take(*options.slices)
    if options.moments is not None and settled.count:
        total.moments = total.moments or Moments.empty(options.moments)
        total.moments.add_block(settled)
    if options.start is not None:
        total.start += settled.take(*options.start)
    if options.sampler is None:
        return None
    sample, marked = options.sampler.draw(settled)
    total.checks += [marked] * (marked.count > 0)
    total.sample_size += sample.nbytes
    total.sampled += sample.count
    total.sample_norm = math.hypot(total.sample_norm, norm(sample.values))
    return sample if sample.count else None


def entry_bytes(order: int) -> int:
    return 8 + order * np.dtype(INDEX).itemsize
