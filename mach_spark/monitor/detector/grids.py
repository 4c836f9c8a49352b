"""A shard's part of a window as dense (steps, hosts, series) arrays, with NaN in absent cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.block import Rules, any_series
from mach_spark.monitor.detector.hosts import HostState
from mach_spark.monitor.detector.shard import Shard
from mach_spark.monitor.detector.window import Placement, stabilized
from mach_spark.tensor.blocks import Block

GRID_CELLS = 1 << 18  # so that a grid stays in the cache, and the next one reuses its memory


class ShardGrid(NamedTuple):
    """The values at some of a window's steps."""

    steps: np.ndarray
    values: np.ndarray
    present: np.ndarray  # where the window has a value


def cuts_between_blocks(steps: np.ndarray, origin: int, series: int) -> np.ndarray:
    """Return places in `steps` that cut them into grids of whole blocks, from 0 to their count.

    A block begins at the step `origin`, and there are so many series in all.
    """
    length = constants.BLOCK * max(1, GRID_CELLS // (constants.BLOCK * series))
    numbers = (steps - origin) // length
    return np.r_[0, np.flatnonzero(np.diff(numbers)) + 1, len(steps)]


def shard_grids(
    shard: Shard[HostState],
    placement: Placement,
    blocks: Sequence[Block],
    rules: Rules,
    cuts: np.ndarray,
) -> Iterator[ShardGrid]:
    """Yield a grid for the steps between each two cuts.

    Counts are stabilized, and from a host's first entry on, an absent count is a zero.
    """
    ledger = shard.ledger
    begun = (ledger.learnt.max(axis=1) != NEVER) | ~np.isnan(ledger.pending).all(axis=(0, 2))
    given = shard.span[1] - shard.span[0]
    grids = placement.grids(blocks, shard.span, cuts)
    for steps in np.split(placement.steps, cuts[1:-1]):
        if given == len(shard.hosts):
            values = next(grids)
        else:
            values = np.full((len(steps), *ledger.learnt.shape), np.nan)
            if given:
                values[:, :given] = next(grids)
        present = ~np.isnan(values)
        if rules.counts:
            counting = begun | np.logical_or.accumulate(any_series(present))
            begun = counting[-1]
            values = np.where(counting[..., None], stabilized(np.nan_to_num(values)), np.nan)
        yield ShardGrid(steps, values, present)
