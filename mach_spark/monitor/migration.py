"""Make a detector from the state that release 0.1 (version 1) or 0.2 (version 2) has stored.

Neither state has the daily profiles or the precedents of today's, but the model has the past. So a
dense detector learns from a simulation: the model's own values, with noise of the size that the
state recorded. Real residuals may be quick or slow, so the noise has both kinds. It counts for
little, and real data soon replaces it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import OverBudget
from mach_spark.models.base import Model
from mach_spark.models.detector_state import DetectorState
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.base import Detector
from mach_spark.monitor.detector.block import ValueBlock
from mach_spark.monitor.detector.dense import FIT_BYTES_PER_CELL, DenseDetector
from mach_spark.monitor.detector.findings import AlertRuns, rows_of
from mach_spark.monitor.detector.recent import RecentValues
from mach_spark.monitor.detector.severity import Precedent
from mach_spark.monitor.detector.shard import Request
from mach_spark.monitor.detector.sparse import FIGURES, SparseDetector
from mach_spark.monitor.detector.window import (
    Observations,
    Placement,
    Roles,
    ValueList,
    as_counts,
    stabilized,
)
from mach_spark.monitor.training import fit_detector, rules_of
from mach_spark.storage.layouts import cells_array
from mach_spark.tensor.blocks import DenseBlock

_CELLS = 1 << 21  # that are simulated
_KNEE_OF_VERSION_2 = 5.0  # scales, beyond which its values were logarithmic


def migrated(engine: Engine, model: Model) -> Detector[Any]:
    """Return the detector that goes on from a model's earlier state."""
    assert model.detector is not None
    if model.detector.version == 1:
        return _from_version_1(engine, model, model.detector)
    old = _Version2(model.detector)
    sparse = old.record["sparse"]
    detector = _sparse_from(model, old) if sparse else _dense_from(engine, model, old)
    detector.normal_after = old.record["normal_after"]
    detector.open_runs = old.open_runs()
    return detector


class _Version2:
    """Reads the arrays of version 2. Its axes are h for hosts and m for a host's series."""

    def __init__(self, state: DetectorState) -> None:
        self.record = state.record
        self.buffers = state.buffers()

    def array(self, name: str, axes: str, dtype: type = np.float32) -> np.ndarray:
        sizes = self.record["sizes"][name.partition(".")[0]]
        return np.frombuffer(self.buffers[name], dtype).reshape([sizes[a] for a in axes]).copy()

    def recent(self) -> ValueList:
        """Return the values of the steps from `settled` on, which the state has not learnt."""
        types = {"step": np.int64, "host": np.int32, "series": np.int64, "value": np.float64}
        return ValueList(*(self.array(f"recent.{name}", "n", types[name]) for name in types))

    def open_runs(self) -> AlertRuns:
        runs = AlertRuns.blank(rows_of(self.record["sizes"]["open_runs"]["n"]))
        for name in ("host", "first", "last"):
            setattr(runs, name, self.array(f"open_runs.{name}", "n", np.int64))
        runs.worst_step = self.array("open_runs.peak_step", "n", np.int64)
        runs.peak = self.array("open_runs.peak", "n", np.float64)
        runs.culprits = self.array("open_runs.culprits", "nb", np.int64)
        runs.onset = runs.culprits.copy()
        runs.blame = self.array("open_runs.blame", "nb")
        runs.large = runs.last - runs.first + 1
        return runs


def _from_version_1(engine: Engine, model: Model, state: DetectorState) -> Detector[Any]:
    """Version 1 has each series' usual residual, in the units that the model was fitted in."""
    roles = Roles.of(model.layout)
    centre, spread, counts = (
        roles.arranged(cells_array(state.table, name))[0] for name in ("centre", "spread", "count")
    )
    scale = _model_scale(model)
    young = counts < min(constants.BLOCK, counts.max() / 2)
    steps, fitted = _past_of(engine, model, model.shape[roles.time])
    expected = np.where(young, np.nan, fitted + centre * scale)
    noise = spread * scale
    if rules_of(model.layout).counts:
        noise = stabilized(expected.mean(axis=0) + noise) - stabilized(expected.mean(axis=0))
        expected = stabilized(expected.clip(0))
    detector = _simulated(engine, model, steps, expected, noise, noise)
    assert detector.presence is not None
    if model.history is not None and roles.host is not None:
        latest = model.history.latest[roles.host][:, None]
        last = detector.presence.last
        np.minimum(last, np.where(latest < 0, NEVER, latest), out=last)
    return detector


def _dense_from(engine: Engine, model: Model, old: _Version2) -> Detector[Any]:
    """Version 2 has each series' scale, its terms' variances, its last level and its gaps."""
    scale = old.array("memory.scale", "hm", np.float64)
    average = old.array("memory.calm_averages", "ahm")[-1].astype(float)
    level = old.array("memory.centre", "hm", np.float64)
    level += scale * _KNEE_OF_VERSION_2 * np.sinh(average / _KNEE_OF_VERSION_2)
    level[old.array("memory.wait", "hm") > 0] = np.nan
    residual, innovation, _ = np.sqrt(old.array("memory.variance", "khm")) * scale

    steps, fitted = _past_of(engine, model, old.record["settled"])
    if rules_of(model.layout).counts:
        fitted = stabilized(fitted.clip(0))
    # The model knows nothing of a series' own lasting changes, so move it to the state's level.
    ages = np.arange(len(steps))[::-1]
    shift = level - np.average(fitted, axis=0, weights=(1 - 1 / 16) ** ages)
    quick = np.minimum(innovation, residual)  # The rest of an innovation is in the model's values.
    # What the model gets wrong is also missing from the daily profiles that are learnt from it.
    error = (1 - model.accuracy) * model.fit.norm / np.sqrt(model.fit.entries) * _model_scale(model)
    slow = np.sqrt(np.square(residual) - np.square(quick) + np.square(error))
    detector = _simulated(engine, model, steps, fitted + shift, quick, slow)

    recent = old.recent()
    if len(recent.step):
        steps = np.arange(old.record["settled"], old.record["end"])
        values = np.full((len(steps), *scale.shape), np.nan)
        values[recent.step - steps[0], recent.host, recent.series] = recent.value
        window = _observations(engine, model, steps, values)
        detector = detector.step(window, Request(rules_of(model.layout)))[1]
    assert detector.presence is not None
    presence = detector.presence
    presence.last = old.array("presence.last", "hm", np.int64)
    gaps = old.array("presence.gaps", "hm")
    usual_gap = old.array("presence.missed", "hm") / np.maximum(gaps, 1)
    presence.longest[...] = np.where(gaps >= constants.ROUTINE, usual_gap, 0)[..., None]
    presence.faded[...] = old.record["end"]
    detector.end = old.record["end"]
    return detector


def _sparse_from(model: Model, old: _Version2) -> Detector[Any]:
    """The hosts' state is today's. The fleet as a whole is learnt anew, from the next steps."""
    detector = SparseDetector.blank(Roles.of(model.layout), rules_of(model.layout).clock)
    state = detector.hosts
    state.count = old.array("memory.steps", "h")
    state.mean = old.array("memory.mean", "hm")
    state.variance = old.array("memory.variance", "hm")
    state.timer.since = old.array("memory.since", "h", np.int64)
    state.timer.last = old.array("memory.alerted", "h", np.int64)
    detector.unit = old.record["unit"]
    detector.learn_newcomer()

    # It kept up to 40 steps pending. Those that no longer fit are passed over.
    detector.end = old.record["end"]
    detector.settled = max(old.record["settled"], detector.end - constants.BLOCK)
    detector.ledger.learnt[...] = detector.settled - 1
    recent = old.recent()
    recent = recent.take(np.flatnonzero(recent.step >= detector.settled))
    pending = detector.ledger.pending
    pending[np.unique(recent.step) - detector.settled] = np.zeros(len(FIGURES))
    pending[recent.step - detector.settled, recent.host, recent.series] = recent.value
    return detector


def _model_scale(model: Model) -> np.ndarray | float:
    """Return (hosts, series): the size of one unit of the model's values, in the data's."""
    if (scaling := model.layout.scaling) is None:
        return 1.0
    roles = Roles.of(model.layout)
    shape = [1 if mode == roles.time else length for mode, length in enumerate(model.shape)]
    return roles.arranged(np.broadcast_to(scaling.scale, shape))[0]


def _past_of(engine: Engine, model: Model, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the last steps before `stop` that had data, and the model's values at them."""
    roles = Roles.of(model.layout)
    series = roles.hosts * roles.series
    steps = np.arange(stop)
    if model.history is not None:
        steps = steps[~np.isnan(model.history.weights[:stop])]
    room = engine.budget.driver // FIT_BYTES_PER_CELL // series
    if room < min(len(steps), 2 * constants.BLOCK):
        raise OverBudget(f"migrating the model's {series:,} series needs a larger `--memory`")
    steps = steps[-min(room, max(_CELLS // series, rules_of(model.layout).day)) :]
    indices = [steps if mode == roles.time else np.arange(n) for mode, n in enumerate(model.shape)]
    return steps, roles.arranged(model.values_at(indices))


def _simulated(
    engine: Engine,
    model: Model,
    steps: np.ndarray,
    expected: np.ndarray,
    quick_noise: np.ndarray,
    slow_noise: np.ndarray,
) -> DenseDetector:
    """Fit a detector to (steps, hosts, series) values with noise of two kinds added."""
    random = np.random.default_rng(0)
    quick, slow = random.standard_normal((2, *expected.shape))
    slow = slow[np.arange(len(steps)) // constants.BLOCK]
    values = expected + quick_noise * quick + slow_noise * slow
    rules = rules_of(model.layout)
    detector = fit_detector(DenseDetector, _observations(engine, model, steps, values), rules)
    assert isinstance(detector, DenseDetector)

    normal = detector.hosts.normal
    for count in (normal.baseline.count, normal.single.count, *(t.count for t in normal.terms)):
        np.minimum(count, 2 * constants.BLOCK, out=count)
    normal.baseline.roughness = normal.baseline.variance.copy()  # Its size was measured: no doubt.
    # The noise is made up, so it is no precedent. Nor does the model count as a day of history.
    precedent = Precedent.blank(detector.hosts.sizes)
    precedent.fit(ValueBlock(steps, rules.clock.local_times(steps), expected), rules)
    precedent.first[precedent.first != NEVER] = steps[-1]
    detector.hosts.precedent = precedent
    detector.ledger.recent = RecentValues.blank(detector.ledger.sizes)  # Plots show real values.
    return detector


def _observations(
    engine: Engine, model: Model, steps: np.ndarray, values: np.ndarray
) -> Observations:
    """Wrap (steps, hosts, series) values, which for counts are stabilized, as a model's data."""
    roles = Roles.of(model.layout)
    if rules_of(model.layout).counts:
        values = as_counts(values)
    order = [roles.time, *([] if roles.host is None else [roles.host]), *roles.inner]
    shape = [len(steps) if mode == roles.time else model.shape[mode] for mode in order]
    cells = np.ascontiguousarray(values.reshape(shape).transpose(np.argsort(order)))
    block = DenseBlock((0,) * cells.ndim, np.nan_to_num(cells), ~np.isnan(cells))
    placement = Placement(roles, [np.arange(length) for length in model.shape])
    host_axis = None if roles.host is None else model.layout.axes[roles.host]
    tensor = Tensor.of(engine.driver(), block, cells.shape)
    return Observations(tensor, placement.with_positions(roles.time, steps), host_axis)
