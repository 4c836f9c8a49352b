"""The tasks that fit shards of dense series to a history.

A fit has two halves, the baselines and the scores. Between them, the reference hosts' deviations
from their baselines tell what the fleet has done, which the second half needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.monitor.detector import fleet
from mach_spark.monitor.detector.block import Deviations, Rules, ValueBlock, last_present
from mach_spark.monitor.detector.grids import GRID_CELLS, shard_grids
from mach_spark.monitor.detector.hosts import FleetView, HostState
from mach_spark.monitor.detector.severity import Peers
from mach_spark.monitor.detector.shard import Shard
from mach_spark.monitor.detector.window import Placement
from mach_spark.tensor.blocks import Block

_STARTING_STEPS = 256  # that the first patterns are taken from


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
    shard.ledger.recent.add(steps, values, rules.clock)
    return HalfFitted(shard, shard.state.fit_baselines(history, rules))


def view_of_history(
    driver: Engine, halves: Sequence[HalfFitted], blank: Peers
) -> tuple[FleetView, np.ndarray]:
    """Return what the fleet has done by all its reference hosts, and its values as one host.

    The shards all have the same series, and the `blank` peers have every series.
    """
    state = HostState.joined([half.shard.state for half in halves], "hosts")
    everyone = np.ones(len(state.seen), bool)
    steps = len(halves[0].deviations.steps)

    def cells(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.concatenate([half.deviations.sizes[rows] for half in halves], axis=1)
        return sizes, np.concatenate([half.deviations.judged[rows] for half in halves], axis=1)

    sample, _ = cells(slice(None, None, 1 + steps // _STARTING_STEPS))
    loadings = fleet.first_loadings(state, sample)

    def at_steps(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        sizes, judged = cells(rows)
        return fleet.first_weights(sizes, judged, loadings), fleet.fleet_values(sizes, judged)

    length = max(1, GRID_CELLS // state.seen.size)
    parts = [slice(start, start + length) for start in range(0, steps, length)]
    weights, values = zip(*driver.distribute(parts).map(at_steps).collect(), strict=True)
    shard = halves[0].shard
    peers = shard.in_whole(shard.its_part(blank).updated(state.precedent, everyone), blank)
    view = FleetView(fleet.uncorrelated(np.concatenate(weights)), peers)
    return view, shard.of_all_series(np.concatenate(values), len(blank.size))


def fit_scores(rules: Rules, view: FleetView, half: HalfFitted) -> Shard[HostState]:
    """Do the second half of a shard's fit, on a copy, as an engine may run a task again."""
    shard = half.shard.copy()
    shard.state.fit_scores(half.deviations, rules, view._replace(peers=shard.its_part(view.peers)))
    return shard


def fit_shard(
    rules: Rules,
    view: FleetView,
    shard: Shard[HostState],
    placement: Placement,
    blocks: Sequence[Block],
) -> Shard[HostState]:
    """Do both halves, for hosts that are told what the fleet has done."""
    deviations = fit_baselines(rules, shard, placement, blocks).deviations
    shard.state.fit_scores(deviations, rules, view._replace(peers=shard.its_part(view.peers)))
    return shard
