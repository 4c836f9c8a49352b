"""The tasks that fit shards of dense series to a history.

A fit has two halves, the baselines and the scores. Between them, the reference hosts' deviations
from their baselines tell what the fleet has done, which the second half needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import fleet
from mach_spark.monitor.detector.block import Deviations, Rules, ValueBlock, last_present
from mach_spark.monitor.detector.grids import shard_grids
from mach_spark.monitor.detector.hosts import FleetView, HostState
from mach_spark.monitor.detector.severity import Peers
from mach_spark.monitor.detector.shard import Shard
from mach_spark.monitor.detector.window import Placement
from mach_spark.tensor.blocks import Block


class HalfFitted(NamedTuple):
    """A shard that has baselines, and its history's deviations from them."""

    shard: Shard[HostState]
    deviations: Deviations


def fit_baselines(
    rules: Rules, shard: Shard[HostState], placement: Placement, blocks: Sequence[Block]
) -> HalfFitted:
    """Do the first half of a shard's fit."""
    [grid] = shard_grids(shard, placement, blocks, rules, np.array([0, len(placement.steps)]))
    assert shard.presence is not None
    shard.presence.fit(grid.present, grid.steps, rules.clock)
    steps = np.arange(grid.steps[0], grid.steps[-1] + 1)
    values = grid.values
    if len(steps) > len(grid.steps):
        values = np.full((len(steps), *values.shape[1:]), np.nan)
        values[grid.steps - steps[0]] = grid.values
    history = ValueBlock(steps, rules.clock.local_times(steps), values)
    shard.ledger.learnt = last_present(history.present, steps)
    return HalfFitted(shard, shard.state.fit_baselines(history, rules))


def view_of_history(references: Sequence[HalfFitted]) -> tuple[FleetView, np.ndarray]:
    """Return what the fleet has done by all its reference hosts, and its values as one host."""
    state = HostState.joined([half.shard.state for half in references], "hosts")
    sizes = np.concatenate([half.deviations.sizes for half in references], axis=1)
    judged = np.concatenate([half.deviations.judged for half in references], axis=1)
    view = fleet.first_view(state, sizes, judged, Peers.blank(state.sizes))
    return view, fleet.fleet_values(sizes, judged)


def fit_scores(rules: Rules, view: FleetView, half: HalfFitted) -> Shard[HostState]:
    """Do the second half of a shard's fit."""
    shard = half.shard.copy()
    shard.state.fit_scores(half.deviations, rules, view)
    return shard
