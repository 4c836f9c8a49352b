"""A pass over a window of data, which scoring and updating share.

Time is gone through in order, so the work is divided by hosts. They depend on each other only by
the fleet's weights at each step, which the driver fits first from the panel's hosts.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Budget, Dataset
from mach_spark.errors import OverBudget
from mach_spark.models.baseline import AlertRuns, Baseline, CountMemory, Presence, ValueList
from mach_spark.monitor.detector.dense import DenseWalk
from mach_spark.monitor.detector.findings import FLEET, Excerpt, ScoreRows, joined_runs
from mach_spark.monitor.detector.judging import LULL
from mach_spark.monitor.detector.panel import observe
from mach_spark.monitor.detector.shard import Plan, Shard, ShardResult, blocks_of
from mach_spark.monitor.detector.sparse import FIGURES, SparseWalk
from mach_spark.monitor.detector.terms import BLOCK
from mach_spark.monitor.detector.window import Placement, Roles
from mach_spark.monitor.silence import Gaps, across_hiatus
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.merge import even_cuts

_BYTES_PER_CELL = 48  # of a shard's window, over all its copies
_BYTES_PER_SERIES = 200 * BLOCK  # to work on one block
_BYTES_PER_ENTRY = 160  # of a sparse tensor
_SHARD_SERIES = 2048  # so that a block stays in the processor's cache
_SHARD_CELLS = 1 << 24
_SHARD_HOSTS = 1 << 14  # of a sparse tensor
_UNSETTLED = 8  # the last steps at least stay open to values that come late


@dataclass
class Findings:
    """What a pass found, and the state after it."""

    baseline: Baseline
    young: np.ndarray  # (hosts, series)
    rows: list[Dataset[ScoreRows]] = field(default_factory=list)
    runs: list[AlertRuns] = field(default_factory=list)
    gaps: list[Gaps] = field(default_factory=list)
    excerpts: dict[tuple[int, int], Excerpt] = field(default_factory=dict)


def run_pass(
    baseline: Baseline,
    tensor: Tensor,
    placement: Placement,
    normal_after: int,
    threshold: float,
    rows: str | None,
) -> Findings:
    """The runs that it finds go on from those that were open."""
    steps, origin = placement.steps, baseline.settled
    end = max(baseline.end, int(steps[-1]) + 1)
    settled = origin + max(0, end - _UNSETTLED - origin) // BLOCK * BLOCK
    state = replace(
        baseline, presence=across_hiatus(baseline.presence, baseline.end, int(steps[0]))
    )
    found = Findings(state, np.zeros(baseline.memory.mean.shape[-2:], bool))
    for part, own, stop in _spans(baseline, tensor, placement):
        # Scoring keeps no state, so its spans simply follow on from each other.
        settle = stop if rows else settled
        plan = Plan(own, origin, settle, normal_after, threshold, rows, baseline.unit)
        _run_span(found, part, plan, stop)

    before = baseline.open_runs
    goes_on = (before.first <= steps[-1]) & (before.last >= steps[0] - LULL - 1)
    carried = before.take("n", np.flatnonzero(goes_on & (before.peak > threshold) | (rows is None)))
    runs = joined_runs([carried, *found.runs])
    ongoing = (runs.last >= end - BLOCK) & (runs.accepted == 0)
    still_open = runs.take("n", np.flatnonzero(ongoing))
    found.runs = [runs.take("n", np.flatnonzero(runs.last >= steps[0]))]
    found.baseline = replace(found.baseline, open_runs=still_open, settled=settled, end=end)
    return found


def _spans(
    baseline: Baseline, tensor: Tensor, placement: Placement
) -> Iterator[tuple[Tensor, Placement, int]]:
    """The window in as few stretches of whole blocks as memory allows, each with its end."""
    roles, steps, budget = placement.roles, placement.steps, tensor.engine.budget
    longest = len(steps)
    if not isinstance(baseline.memory, CountMemory):
        check_scoring_memory(budget, roles)
        panel = baseline.panel.centre.size
        longest = min(budget.task // roles.series, budget.driver // 2 // panel) // _BYTES_PER_CELL
    numbers = (steps - baseline.settled) // BLOCK
    cuts = np.unique(np.searchsorted(numbers, numbers[:: max(BLOCK, longest)])).tolist()
    for low, high in itertools.pairwise([*cuts, len(steps)]):
        stop = baseline.settled + (int(numbers[high - 1]) + 1) * BLOCK
        if len(cuts) == 1:
            yield tensor, placement, stop
        else:
            own = replace(placement.with_positions(roles.time, steps[low:high]), first=0)
            yield tensor.take(roles.time, placement.first + np.arange(low, high)), own, stop


def check_scoring_memory(budget: Budget, roles: Roles) -> None:
    if (nbytes := roles.series * _BYTES_PER_SERIES) > budget.task:
        raise OverBudget(
            f"scoring a host's {roles.series:,} series needs about {words.size(nbytes)} in each "
            f"task, which has {words.size(budget.task)}; raise `--memory` or the executors' memory"
        )


def _run_span(found: Findings, tensor: Tensor, plan: Plan, stop: int) -> None:
    state, sparse = found.baseline, isinstance(found.baseline.memory, CountMemory)
    due = state.recent.step < stop
    recent, later = (state.recent.take("n", np.flatnonzero(mask)) for mask in (due, ~due))
    fleet_values: dict[int, np.ndarray] = {}
    if not sparse:
        weights, fleet_values = _observe_fleet(state, recent, tensor, plan)
        plan = replace(plan, fleet=weights)

    memory = state.memory.take("h", np.arange(plan.placement.roles.hosts))
    presence = state.presence.take("h", np.arange(len(state.presence.last)))
    kept = [later]
    with tensor.engine.broadcast(plan) as shared:
        both = _sharded(state, recent, tensor, plan.placement).map(
            lambda pair: _walk(shared(), pair[1], sparse)
        )
        both = both if plan.rows is None else both.cache()
        for outcome in both.map(lambda pair: pair[0]).collect():
            memory.put(outcome.memory, h=outcome.hosts)
            presence.put(outcome.presence, h=outcome.hosts)
            found.young[outcome.hosts] |= outcome.young
            found.runs.append(outcome.runs)
            found.gaps.append(outcome.gaps)
            found.excerpts |= outcome.excerpts
            kept.append(outcome.recent)
            for first, totals in outcome.totals.items():
                fleet_values[first] = _added(fleet_values.get(first), totals[:, None])
        found.rows.append(both.map(lambda pair: pair[1]))

    fleet = _walk_fleet(state, fleet_values, recent, plan, sparse)
    found.runs.append(fleet.runs)
    cells = ValueList.joined(kept, "n")
    cells = cells.take("n", np.lexsort((cells.series, cells.host, cells.step)))
    found.baseline = replace(
        state, memory=memory, fleet=fleet.memory, presence=presence, recent=cells
    )


def _added(total: np.ndarray | None, part: np.ndarray) -> np.ndarray:
    """The sum of two blocks, of which one may end sooner."""
    if total is None:
        return part
    longer, shorter = sorted([total, part], key=len, reverse=True)
    longer[: len(shorter)] += shorter
    return longer


def _shard(
    state: Baseline, recent: ValueList, hosts: np.ndarray, span: tuple[int, int] | None
) -> Shard:
    places = np.full(state.memory.sizes["h"], -1, np.int32)
    places[hosts] = np.arange(len(hosts))
    own = recent.take("n", np.flatnonzero(places[recent.host] >= 0))
    own.host = places[own.host]
    return Shard(hosts, span, state.memory.take("h", hosts), state.presence.take("h", hosts), own)


def _sharded(
    state: Baseline, recent: ValueList, tensor: Tensor, placement: Placement
) -> Dataset[tuple[int, list[Any]]]:
    """Each shard with its blocks. Hosts that the window lacks may have steps to settle."""
    roles, engine, hosts = placement.roles, tensor.engine, placement.hosts
    if isinstance(state.memory, CountMemory):
        by_memory = engine.budget.task / (_BYTES_PER_ENTRY * tensor.entries) * len(hosts)
        size = min(_SHARD_HOSTS, by_memory, engine.budget.task / (FIGURES * _BYTES_PER_SERIES))
    else:
        per_series = _BYTES_PER_CELL * len(placement.steps) + _BYTES_PER_SERIES
        series = min(
            _SHARD_SERIES, _SHARD_CELLS / len(placement.steps), engine.budget.task / per_series
        )
        size = series / roles.series
    parts = math.ceil(len(hosts) / max(1, size))
    if parts > 1:  # Every slot then gets as many.
        parts = math.ceil(parts / engine.budget.slots) * engine.budget.slots
    cuts = np.unique(np.arange(parts + 1) * len(hosts) // parts)
    shards = [
        _shard(state, recent, hosts[a:b], (a, b)) for a, b in itertools.pairwise(cuts.tolist())
    ]
    if len(absent := np.setdiff1d(np.arange(roles.hosts), hosts)):
        spans = itertools.pairwise(even_cuts(len(absent), len(absent) / max(1, size)))
        shards += [_shard(state, recent, absent[a:b], None) for a, b in spans]

    def pieces(block: Block) -> Iterator[tuple[int, Any]]:
        return iter([(0, block)]) if roles.host is None else block.split(roles.host, cuts)

    numbered: Dataset[tuple[int, Any]] = engine.distribute(list(enumerate(shards)))
    return tensor.blocks.flat_map(pieces).union(numbered).group_by_key(len(shards))


def _walk(plan: Plan, items: list[Any], sparse: bool) -> tuple[ShardResult, ScoreRows]:
    [shard] = (item for item in items if isinstance(item, Shard))
    blocks, placement = [item for item in items if item is not shard], plan.placement
    if sparse:
        return SparseWalk(
            plan, shard, placement.cells(blocks, shard.span[0] if shard.span else 0)
        ).run()
    return DenseWalk(plan, shard, shard.span and placement.grid(blocks, shard.span)).run()


def _observe_fleet(
    state: Baseline, recent: ValueList, tensor: Tensor, plan: Plan
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """By each block's first step: the weights on the fleet's patterns, and the fleet's values."""
    placement, hosts = plan.placement, state.panel.hosts
    roles, there = placement.roles, np.flatnonzero(np.isin(placement.hosts, hosts))
    grid = np.full((len(placement.steps), len(hosts), roles.series), np.nan)
    if roles.host is not None and len(there):
        blocks = tensor.take(roles.host, there).blocks.collect()
        places = np.searchsorted(hosts, placement.hosts[there])
        grid[:, places] = placement.grid(blocks, (0, len(there)))
    walk = DenseWalk(plan, _shard(state, recent, hosts, None), grid)
    weights, values = {}, {}
    for steps in blocks_of(np.union1d(placement.steps, recent.step), plan.origin):
        first = int(steps[0])
        weights[first], values[first] = observe(state.panel, walk.merged(steps)[0])
    return weights, values


def _walk_fleet(
    state: Baseline, values: dict[int, np.ndarray], recent: ValueList, plan: Plan, sparse: bool
) -> ShardResult:
    """Take the fleet through the same steps, as one more host."""
    firsts = sorted(values)
    steps = np.concatenate([first + np.arange(len(values[first])) for first in firsts])
    grid = np.concatenate([values[first] for first in firsts])
    grid[~np.isin(steps, np.union1d(plan.placement.steps, recent.step))] = np.nan
    roles = Roles((len(steps), grid.shape[2]), time=0, host=None)
    placement = Placement(roles, [steps, np.arange(roles.series)])
    presence = Presence.blank(h=1, m=roles.series + 1)
    shard = Shard(np.array([FLEET]), None, state.fleet, presence, ValueList.blank(n=0))
    walk = DenseWalk(replace(plan, placement=placement), shard, grid)
    outcome = walk.run(reported_from=int(plan.placement.steps[0]))[0]
    if sparse:  # Its series are not the tensor's.
        outcome.runs.culprits[...] = -1
    return outcome


def all_rows(found: Findings) -> Dataset[ScoreRows]:
    return functools.reduce(lambda first, second: first.union(second), found.rows)
