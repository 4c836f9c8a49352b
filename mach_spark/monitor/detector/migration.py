"""Bring a stored state in line with the present: its version, and the model's labels."""

from dataclasses import replace

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.errors import OverBudget
from mach_spark.models.base import Model
from mach_spark.models.baseline import (
    NEVER,
    Baseline,
    CountMemory,
    Memory,
    Panel,
    Presence,
    Residuals,
)
from mach_spark.models.growth import Growth
from mach_spark.monitor.detector import robust
from mach_spark.monitor.detector.adapting import FEWEST_STEPS
from mach_spark.monitor.detector.learning import blank_memory
from mach_spark.monitor.detector.sample import learn_dense, sample_steps
from mach_spark.monitor.detector.terms import BLOCK
from mach_spark.monitor.detector.window import Roles

_SIMULATED_WEIGHT = 64  # steps, so that real data soon outweighs the simulation


def from_residuals(engine: Engine, model: Model, residuals: Residuals) -> Baseline:
    """Version 1 kept only the size of each series' residual, so learn from a simulation.

    It is the model's own values with noise of that size. Real residuals may be quick or slow, so
    the simulation has both kinds, and errs on the side of fewer alerts.
    """
    roles = Roles.of(model.layout)
    length, series = model.shape[roles.time], roles.hosts * roles.series
    known = np.arange(length)
    if model.history is not None:
        known = known[~np.isnan(model.history.weights)]
    if (chosen := sample_steps(len(known), series, engine.budget, small=False)) is None:
        raise OverBudget(f"migrating the model's {series:,} series needs a larger `--memory`")
    indices = [
        known[chosen] if m == roles.time else np.arange(n) for m, n in enumerate(model.shape)
    ]
    fitted, random = model.fitted_values(indices), np.random.default_rng(0)
    slow = random.standard_normal(fitted.shape).take(np.arange(len(chosen)) // BLOCK, roles.time)
    values = (
        fitted + residuals.centre + residuals.spread * (slow + random.standard_normal(slow.shape))
    )
    if (scaling := model.layout.scaling) is not None:
        values = scaling.undo(values, indices)
    young = residuals.counts < min(FEWEST_STEPS, residuals.counts.max() / 2)
    values = roles.arranged(np.where(young, np.nan, values))
    baseline = learn_dense(engine, model, values, known[chosen])
    assert isinstance(baseline.memory, Memory)
    for memory in (baseline.memory, baseline.fleet):
        np.minimum(memory.count, _SIMULATED_WEIGHT, out=memory.count)
    if model.history is not None and roles.host is not None:
        latest = model.history.latest[roles.host][:, None]
        np.minimum(
            baseline.presence.last, np.where(latest < 0, NEVER, latest), out=baseline.presence.last
        )
    return baseline


def widened(baseline: Baseline, before: Roles, growth: Growth) -> Baseline:
    """The state, with room for new labels and with its steps numbered as in the grown model."""
    roles = Roles.of(growth.layout)
    baseline = _renumbered(baseline, growth.old[roles.time])
    if (roles.hosts, roles.series) == (before.hosts, before.series):
        return baseline
    hosts = np.zeros(1, np.int64) if roles.host is None else growth.old[roles.host]
    recent, runs = replace(baseline.recent), replace(baseline.open_runs)
    recent.host = hosts[recent.host].astype(np.int32)
    runs.host = np.where(runs.host < 0, runs.host, hosts[runs.host])
    named = runs.culprits >= 0
    old = before.indices(runs.host, runs.culprits[named])
    runs.culprits = np.where(named, 0, -1)
    for mode in roles.inner:
        runs.culprits[named] = (
            runs.culprits[named] * roles.shape[mode] + growth.old[mode][old[mode]]
        )
    baseline = replace(baseline, recent=recent, open_runs=runs)
    if isinstance(baseline.memory, CountMemory):
        counts = CountMemory.blank(**baseline.memory.sizes | {"h": roles.hosts})
        counts.put(baseline.memory, h=hosts)
        return replace(baseline, memory=counts, presence=Presence.blank(h=roles.hosts, m=0))

    series = roles.series_at(growth.old)
    recent.series = series[recent.series]
    panel = Panel.blank(**baseline.panel.sizes | {"m": roles.series})
    panel.put(replace(baseline.panel, hosts=hosts[baseline.panel.hosts]), m=series)
    presence = Presence.blank(h=roles.hosts, m=roles.series + 1)
    presence.put(baseline.presence, h=hosts, m=np.r_[0, series + 1])
    return replace(
        baseline,
        memory=_wider(baseline.memory, roles.hosts, roles.series, hosts, series),
        fleet=_wider(baseline.fleet, 1, roles.series, np.zeros(1, np.int64), series),
        panel=panel.take("h", np.argsort(panel.hosts)),
        presence=presence,
    )


def _wider(
    memory: Memory, hosts: int, series: int, rows: np.ndarray, columns: np.ndarray
) -> Memory:
    wider = blank_memory(hosts, series, memory.sizes["r"])
    wider.put(memory, h=rows, m=columns, c=columns[: memory.sizes["c"]])
    known = ~np.isnan(wider.centre)
    wider.scale = np.where(known, wider.scale, robust.usual_scales(wider.scale, known))
    return wider


def _renumbered(baseline: Baseline, steps: np.ndarray) -> Baseline:
    """If earlier times have come into the model, move all steps as far as its last one moved."""
    if not (shift := int(steps[-1]) + 1 - len(steps)):
        return baseline
    parts = ("memory", "fleet", "presence", "recent", "open_runs")
    moved = {name: getattr(baseline, name).later_by(shift) for name in parts}
    return replace(baseline, **moved, settled=baseline.settled + shift, end=baseline.end + shift)
