"""Fit a model, and let a detector learn from the same scan what is normal."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.decomposition.solvers import fit_model
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Budget, Engine
from mach_spark.engine.local import thread_pools
from mach_spark.engine.progress import step
from mach_spark.errors import OverBudget
from mach_spark.ingest.growing import telling_steps
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.base import STATE_COPIES, Detector
from mach_spark.monitor.detector.block import NORMAL_AFTER, Rules
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense import DenseDetector
from mach_spark.monitor.detector.ragged import RaggedDetector
from mach_spark.monitor.detector.sparse import SparseDetector
from mach_spark.monitor.detector.store import dump_detector
from mach_spark.monitor.detector.terms.base import MOST_CORRELATED
from mach_spark.monitor.detector.window import Observations, Placement, Roles, counts_rows
from mach_spark.monitor.last_buckets import with_last_cells
from mach_spark.options.fit import FitOptions
from mach_spark.options.table import METRIC
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Axis, Layout

# What `decompose` spends on the detector: the last steps that hold so many cells, and of a long
# table at least so many steps.
_CELLS = 1 << 22
_ENOUGH_STEPS = 384
_BYTES_PER_CELL = 48  # of those steps on the driver, over all their copies

_SPARSE_SHARE = 0.25  # of the cells
_FEW_SERIES = 10_000
_LATER = "score and detect will learn from the data that they are given"


def train(engine: Engine, source: TensorSource, options: FitOptions) -> Model:
    """Fit a model, with a detector if it is wanted, has a time mode and fits in memory."""
    layout = source.layout
    wanted = options.detector and layout.has_steps and options.max_scans != 1
    steps = None
    skipped = None
    if wanted and layout.has_time:
        try:
            steps = _steps_to_collect(source, options, engine.budget)
        except OverBudget as error:
            skipped = f"{error.message}; {_LATER}"
    slices = None if steps is None else (layout.time_mode, steps)
    model, loaded = fit_model(engine, source, options, slices)
    model = with_last_cells(model, source, loaded)
    try:
        if steps is not None and loaded.scan.summary.slices:
            return _with_detector_of_slices(engine.driver(), model, loaded, steps, layout)
        if wanted and not layout.has_time and (skipped := _outweighs(model)) is None:
            everything = np.arange(layout.time_axis.size)
            return with_detector(model, _unscaled(model.layout, loaded.scan.tensor), everything)
    except OverBudget as error:
        skipped = f"{error.message}; {_LATER}"
    if skipped is None:
        return model
    note = f"no detector was trained: {skipped}"
    return replace(model, fit=replace(model.fit, notes=(*model.fit.notes, note)))


def with_detector(model: Model, tensor: Tensor, steps: np.ndarray) -> Model:
    """Return a model with a detector, which has learnt from its data at these steps."""
    layout = model.layout
    roles = Roles.of(layout)
    positions = [np.arange(length) for length in model.shape]
    placement = Placement(roles, positions).with_positions(roles.time, steps)
    history = Observations(
        tensor, placement, None if roles.host is None else layout.axes[roles.host]
    )
    detector = fit_detector(detector_kind(model), history, rules_of(layout))
    return replace(model, detector=dump_detector(detector))


def fit_detector(kind: type[Detector[Any]], history: Observations, rules: Rules) -> Detector[Any]:
    """Make a detector from as many of a history's last steps as it remembers and can hold."""
    roles = history.placement.roles
    budget = history.tensor.engine.budget
    check_state_memory(kind, roles, rules.clock, budget)
    earliest = history.steps[-1] + 1 - kind.longest_history(roles, rules, budget)
    detector = kind.blank(roles, rules.clock)
    # The matrices are small, and idle BLAS threads would spin on the cores that the tasks need.
    with step("learning what is normal"), thread_pools().limit(limits=1):
        start = int(np.searchsorted(history.steps, earliest))
        detector.fit(history.between(start, len(history.steps)), rules)
    return detector


def learning_steps(count: int, time: Axis) -> int:
    """Return how many of some data's steps to learn from, if the rest is to be judged."""
    # A detector that has seen a whole day does not take the first evening for an incident.
    wanted = max(NORMAL_AFTER, int(Clock.of(time).steps_per_day))
    return min(count, max(constants.BLOCK, min(wanted, count // 2), count // 4))


def check_state_memory(
    kind: type[Detector[Any]], roles: Roles, clock: Clock, budget: Budget
) -> None:
    """Refuse a detector whose state the driver can't hold."""
    nbytes = STATE_COPIES * roles.hosts * kind.bytes_per_host(roles, clock)
    what = f"watching {roles.hosts * roles.series:,} series"
    budget.check_memory(nbytes, what, "watch fewer of them")


def rules_of(layout: Layout) -> Rules:
    """Return the rules for a model's data."""
    return Rules(Clock.of(layout.time_axis), counts=counts_rows(layout))


def detector_kind(model: Model) -> type[Detector[Any]]:
    """Return the kind of detector that suits a model's data."""
    return _kind_for(model.layout, sparse=holds_sparse_counts(model))


def _kind_for(layout: Layout, *, sparse: bool) -> type[Detector[Any]]:
    if sparse:
        return SparseDetector
    return RaggedDetector if layout.is_of_prometheus else DenseDetector


def holds_sparse_counts(model: Model) -> bool:
    """Return whether a model's data is judged by its hosts' partners and volumes."""
    if model.detector is not None and model.detector.version > 1:
        record = model.detector.record
        return bool(record.get("sparse")) or record.get("kind") == SparseDetector.kind
    readings = model.layout.scaling is not None or model.fit.missing == "ignore"
    return _is_sparse(model.layout, model.fit.entries, readings=readings)


def _is_sparse(layout: Layout, entries: int, *, readings: bool) -> bool:
    """Return whether most cells have no entry, and a series alone has nothing to tell."""
    roles = Roles.of(layout)
    series = roles.hosts * roles.series
    wide = roles.series > MOST_CORRELATED
    if (
        roles.host is None
        or layout.is_of_prometheus
        or entries > _SPARSE_SHARE * math.prod(layout.shape)
    ):
        return False
    if counts_rows(layout):
        return wide or series > _FEW_SERIES
    return wide and (entries < series or not (readings or METRIC in layout.names))


def _steps_to_collect(source: TensorSource, options: FitOptions, budget: Budget) -> np.ndarray:
    """Return the steps that the fit's scan is to bring: the last ones, and a few from all over.

    The few are those that the scan would bring anyway, to notice counters.
    """
    layout = source.layout
    roles = Roles.of(layout)
    clock = Clock.of(layout.time_axis)
    length = layout.time_axis.size
    readings = bool(source.standardize or layout.scaling) or options.missing == "ignore"
    sparse = _is_sparse(layout, source.cells, readings=readings)
    kind = _kind_for(layout, sparse=sparse)
    check_state_memory(kind, roles, clock, budget)

    per_step = max(1, source.cells / length)
    fewest = min(length, 2 * constants.BLOCK)
    what = f"learning from {words.plural(fewest, 'step')}"
    budget.check_memory(2 * _BYTES_PER_CELL * per_step * fewest, what, "watch fewer series")
    cells = roles.hosts * roles.series if kind is DenseDetector else per_step
    wanted = max(_CELLS / cells, min(_ENOUGH_STEPS, length / 4), NORMAL_AFTER)
    room = budget.driver / 2 / _BYTES_PER_CELL / per_step
    count = int(min(length, wanted, room, kind.longest_history(roles, Rules(clock), budget)))
    scattered = telling_steps(layout, source.cells)
    last = np.arange(length - count, length)
    return last if scattered is None else np.union1d(scattered[1], last)


def _with_detector_of_slices(
    engine: Engine, model: Model, loaded: LoadedTensor, steps: np.ndarray, source: Layout
) -> Model:
    """Train on the unbroken run at the end of the steps that the scan has brought.

    They are in the units of the `source`, which may have been stored standardized.
    """
    time = model.layout.time_mode
    blocks = loaded.scan.summary.slices
    shape = (*model.shape[:time], len(steps), *model.shape[time + 1 :])
    entries = sum(block.count for block in blocks)
    tensor = Tensor(engine, engine.distribute(blocks), shape, entries, FLOAT * entries, math.nan)
    start = np.flatnonzero(np.diff(steps, prepend=-2) > 1)[-1]
    tensor = _unscaled(source, tensor, steps).take(time, np.arange(start, len(steps)))
    return with_detector(model, tensor, steps[start:])


def _unscaled(layout: Layout, tensor: Tensor, steps: np.ndarray | None = None) -> Tensor:
    """Return data of this layout, or that of some of its steps, in the data's own units."""
    if (scaling := layout.scaling) is None:
        return tensor
    indices = [np.arange(length) for length in layout.shape]
    if steps is not None:
        indices[layout.time_mode] = steps
    return tensor.map(scaling.at(indices).restore)


def _outweighs(model: Model) -> str | None:
    """Return why a model whose last mode may not be time gets no detector, if it gets none."""
    roles = Roles.of(model.layout)
    nbytes = roles.hosts * detector_kind(model).bytes_per_host(roles, Clock(), plotted=False)
    if nbytes <= FLOAT * model.numbers_kept():
        return None
    name = model.layout.time_axis.name
    return f"{name} may not be time, and {words.size(nbytes)} would outweigh the model; {_LATER}"
