"""`--keep`: drop a model's old steps, and the labels that have had no data since."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mach_spark.decomposition.tucker.shrinking import shrink_tucker
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.models.align import positions_in
from mach_spark.models.base import Model
from mach_spark.models.history import History
from mach_spark.models.last_cells import LastCells
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.store import dump_detector
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.entries import NewEntries
from mach_spark.monitor.history import history_of
from mach_spark.monitor.observing import detector_of
from mach_spark.monitor.relabelling import labels_in_use, relabelled
from mach_spark.monitor.rescaling import rescale_to_kept
from mach_spark.options.monitor import RetentionOptions
from mach_spark.options.table import METRIC
from mach_spark.readers.times.durations import as_steps
from mach_spark.tensor.layout import Layout


@dataclass(frozen=True)
class Retention:
    """How many of the last steps to keep. None keeps all."""

    steps: int | None

    @classmethod
    def of(cls, options: RetentionOptions, layout: Layout) -> Retention:
        """Check `--keep` against the time mode of some data."""
        if options.keep is None:
            return cls(None)
        steps = as_steps(options.keep, layout.time_axis, "`--keep`")
        if steps < constants.BLOCK:
            raise InputError(f"`--keep` must hold at least {constants.BLOCK} steps, not {steps}")
        return cls(steps)

    def apply(
        self, engine: Engine, model: Model, new: NewEntries | None
    ) -> tuple[Model, str | None]:
        """Return a model that holds some new entries without what is too old, and its first time.

        Age is counted from the end of those entries, so a late window lets nothing expire.
        There is no first time if all is to be kept.
        """
        if self.steps is None:
            return model, None
        if new is not None:
            end = positions_in(model.layout.time_axis, new.layout.time_axis)[-1] - new.lead
            if (first := int(end) + 1 - self.steps) > 0:
                model = _from_step(engine, model, first)
        return model, model.layout.time_axis.text(slice(1))[0]


def _from_step(engine: Engine, model: Model, first: int) -> Model:
    """Return a model without the steps before `first`, and without the labels that ended there."""
    history = history_of(model)
    detector = detector_of(engine, model) if model.detector else None
    roles = Roles.of(model.layout)
    in_use = labels_in_use(detector, roles) if detector else {}
    kept = []
    for mode, axis in enumerate(model.layout.axes):
        if mode == roles.time:
            kept.append(np.arange(first, axis.size))
            continue
        # An index can't leave, as the next would take its place, nor can a column that is read.
        stays = (history.latest[mode] >= first) | (axis.labels is None)
        if axis.name == METRIC:
            stays |= np.isin(axis.text(), model.layout.table.get("metrics", ()))
        stays[in_use.get(mode, [])] = True
        kept.append(np.flatnonzero(stays))

    scaling, past = rescale_to_kept(engine, model, kept)
    layout = replace(_layout_at(model.layout, kept), scaling=scaling)
    shrunk = shrink_tucker(engine, model, kept, past)
    shrunk = replace(shrunk, layout=layout, history=_history_at(history, kept, layout, first))
    if detector is None:
        return shrunk
    positions = [positions_in(*axes) for axes in zip(layout.axes, model.layout.axes, strict=True)]
    detector = relabelled(engine, detector, roles, layout, positions)
    detector.offset += first
    return replace(shrunk, detector=dump_detector(detector))


def _layout_at(layout: Layout, kept: list[np.ndarray]) -> Layout:
    axes = tuple(
        axis if len(indices) == axis.size else axis.with_labels(axis.at(indices))
        for axis, indices in zip(layout.axes, kept, strict=True)
    )
    smaller = replace(layout, axes=axes)
    if described := layout.detected.get("hosts"):  # Prometheus' hosts are the first mode.
        hosts = {host: described[host] for host in axes[0].text() if host in described}
        smaller = replace(smaller, detected=layout.detected | {"hosts": hosts})
    return replace(smaller, last_readings=layout.readings_in(smaller.series_axes))


def _history_at(history: History, kept: list[np.ndarray], layout: Layout, first: int) -> History:
    time = layout.time_mode
    latest = tuple(
        steps if mode == time else np.maximum(steps[kept[mode]] - first, -1)
        for mode, steps in enumerate(history.latest)
    )
    if (last_cells := history.last_cells) is not None:
        axes, cells = last_cells.layout.axes, last_cells.cells
        current = positions_in(layout.time_axis, axes[time])[cells.index[time]] >= 0
        last_cells = LastCells.of(axes, cells.at(current | cells.pending), last_cells.tolerance)
    return replace(
        history,
        weights=history.weights[first:],
        latest=latest,
        watermark=max(history.watermark - first, -1),
        last_cells=last_cells,
        expired=True,
    )
