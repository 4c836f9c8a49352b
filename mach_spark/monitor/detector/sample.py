"""The detector's first state, from a sample of the training steps that the fit's scan brings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mach_spark.engine.base import Budget, Engine
from mach_spark.models.base import Model
from mach_spark.models.baseline import Baseline, CountMemory, Memory, Panel, Presence, ValueList
from mach_spark.monitor.detector.evidence import MOST_CORRELATED
from mach_spark.monitor.detector.findings import no_runs
from mach_spark.monitor.detector.learning import complete_scales, learn_memory
from mach_spark.monitor.detector.panel import choose_hosts, learn_panel, observe
from mach_spark.monitor.detector.sparse import FIGURES, figures, fleet_figures, learn_counts
from mach_spark.monitor.detector.terms import BLOCK, INNOVATION
from mach_spark.monitor.detector.window import Placement, Roles, stabilized
from mach_spark.monitor.silence import first_presence
from mach_spark.options.table import METRIC
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Layout

BYTES_PER_CELL = 40  # of the sample, over all its copies
_CELLS = 1 << 21
_FEWEST_STEPS, _ENOUGH_STEPS = 64, 384
_RUNS = 8
_SHARD_CELLS = 1 << 17
_SHARD_SERIES = 160  # or more, as each block of steps costs some calls of NumPy
_MODELLED_STEPS = 192
_SPARSE_SHARE = 0.25  # of the cells
_FLEET_DEVIATION = 0.008  # of its level
_MEDIAN_SWAY = 1 / 3  # of its noise
_FEW_SERIES = 10_000


def counts_rows(layout: Layout) -> bool:
    return bool(layout.table.get("count"))


def is_sparse(layout: Layout, entries: int, steps: int, *, standardized: bool) -> bool:
    """Whether these entries in so many steps are counts that mostly have no cell of their own."""
    roles = Roles.of(layout)
    series, wide = roles.hosts * roles.series, roles.series > MOST_CORRELATED
    if roles.host is None or entries > _SPARSE_SHARE * series * steps:
        return False
    if counts_rows(layout):
        return wide or series > _FEW_SERIES
    return wide and not standardized and METRIC not in layout.names


def sample_steps(length: int, per_step: float, budget: Budget, *, small: bool) -> np.ndarray | None:
    """Which steps to learn from, if each has so many cells, or None where they would not fit.

    They are the last steps, and runs from all over at random, so that no daily rhythm is met in
    one phase. A `small` sample is for data that is unlikely to be scored.
    """
    least = np.clip(length // 16, _FEWEST_STEPS, _FEWEST_STEPS if small else _ENOUGH_STEPS)
    room = min(budget.driver // 2 // BYTES_PER_CELL, _CELLS if small else np.inf) // per_step
    if room < min(length, _FEWEST_STEPS):
        return None
    count = int(min(room, max(least, _CELLS // (4 if small else 1) // per_step)))
    if count >= length:
        return np.arange(length)
    run = max(2, count // _RUNS // BLOCK) * BLOCK
    earlier = np.random.default_rng(0).choice(length // run - 1, count // run - 1, replace=False)
    starts = length - run * np.r_[np.sort(earlier)[::-1] + 2, 1]
    return (starts[:, None] + np.arange(run)).ravel()


def learn_sparse(placement: Placement, blocks: Sequence[Block]) -> Baseline:
    """`blocks` are in the data's own units."""
    cells, steps, hosts = placement.cells(blocks), placement.steps, placement.roles.hosts
    cells.host = placement.hosts[cells.host].astype(np.int32)
    unit = float(np.abs(cells.value).mean()) or 1.0
    found = figures(cells, unit)
    memory = learn_counts(found, hosts, len(steps))
    memory.heard[...] = steps[-1]
    places = np.searchsorted(steps, found.step) * FIGURES + found.series
    totals = np.bincount(places, fleet_figures(found.value), len(steps) * FIGURES)
    fleet = _fleet_memory(
        totals.reshape(-1, 1, FIGURES), steps, np.zeros((len(steps), 0), np.float32)
    )
    # A sum over many hosts has so little noise that any change in their mix would stand out.
    fleet.floor[...] = np.fmax(fleet.floor, _FLEET_DEVIATION * fleet.centre / fleet.scale)
    panel, presence = Panel.blank(h=0, m=0, r=0), Presence.blank(h=hosts, m=0)
    return replace(_baseline(memory, fleet, panel, presence, steps), unit=unit)


def learn_dense(engine: Engine, model: Model, values: np.ndarray, steps: np.ndarray) -> Baseline:
    """`values` are (steps, hosts, series) in the data's own units, with NaN in absent cells."""
    roles, counts, present = Roles.of(model.layout), counts_rows(model.layout), ~np.isnan(values)
    prepared: Callable[[np.ndarray], np.ndarray] = stabilized if counts else np.asarray
    values = prepared(np.nan_to_num(values) if counts else values)
    hosts = choose_hosts(present.sum(axis=0).sum(axis=1), roles.series)
    own = values.take(hosts, 1)
    panel = learn_panel(hosts, own, prepared(_modelled(model, roles, hosts)))
    weights, medians = observe(panel, own)

    size = max(1, _SHARD_CELLS // values[:, 0].size, _SHARD_SERIES // roles.series)
    shards = engine.driver().distribute(range(0, roles.hosts, size))
    parts = shards.map(
        lambda first: learn_memory(values[:, first : first + size], steps, weights, counts=counts)
    )
    memory = Memory.joined(parts.collect(), "h")
    complete_scales(memory, counts=counts)
    fleet = _fleet_memory(medians, steps, weights)
    # A few hosts that stop or change sway the median, which is no event of the fleet.
    fleet.floor[...] = np.fmax(fleet.floor, _MEDIAN_SWAY * np.sqrt(fleet.variance[INNOVATION]))
    return _baseline(memory, fleet, panel, first_presence(present, steps), steps)


def _modelled(model: Model, roles: Roles, hosts: np.ndarray) -> np.ndarray:
    """The model's values for some hosts, at steps from all over."""
    indices = [np.arange(length) for length in model.shape]
    length = model.shape[roles.time]
    chosen = np.random.default_rng(0).choice(length, min(length, _MODELLED_STEPS), replace=False)
    indices[roles.time] = np.sort(chosen)
    if roles.host is not None:
        indices[roles.host] = hosts
    return roles.arranged(model.values_at(indices))


def _fleet_memory(values: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> Memory:
    memory = learn_memory(values, steps, weights, counts=False)
    complete_scales(memory, counts=False)
    return memory


def _baseline(
    memory: Memory | CountMemory, fleet: Memory, panel: Panel, presence: Presence, steps: np.ndarray
) -> Baseline:
    end = int(steps[-1]) + 1
    return Baseline(memory, fleet, panel, presence, ValueList.blank(n=0), no_runs(), end, end)
