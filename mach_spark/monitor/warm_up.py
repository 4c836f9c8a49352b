"""Start a model from the first part of a table, whose later steps are then scored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.ingest.scaling import fit_scaling
from mach_spark.models.base import Model
from mach_spark.monitor.delivery import NewEntries
from mach_spark.monitor.training import learning_steps, train, with_detector
from mach_spark.monitor.watermark import last_steps
from mach_spark.options.fit import FitOptions
from mach_spark.readers.times.durations import parse_duration
from mach_spark.tensor.layout import Axis


def warm_up_steps(table: NewEntries, asked: int | str | None) -> int:
    """How many of the table's steps to learn from, counted from its first that has data."""
    time, tensor = table.layout.time_mode, table.tensor
    clock, positions = table.layout.axes[time], [np.arange(n) for n in tensor.shape]
    used = np.flatnonzero(last_steps(tensor, positions, time)[time] >= 0)
    if asked is not None:
        return min(clock.size, int(used[0]) + _as_steps(asked, clock))
    count = learning_steps(len(used), clock)
    return int(used[count]) if count < len(used) else clock.size


def _as_steps(asked: int | str, clock: Axis) -> int:
    if isinstance(asked, int):
        return asked
    if clock.step is None:
        raise InputError(f"{clock.name!r} has no time buckets, so give `--warm-up` in steps")
    return -(-parse_duration(asked) // clock.step)


def warm_up(first: NewEntries, standardize: tuple[str, ...] | None, options: FitOptions) -> Model:
    source = replace(first.as_source("the warm-up"), standardize=standardize)
    modes = tuple(sorted(map(first.layout.mode, standardize or ())))
    if 0 < len(modes) < first.tensor.order and not np.any(fit_scaling(first.tensor, modes).varies):
        steps = words.plural(first.layout.time_axis.size, "step")
        raise InputError(f"no series varies in the first {steps}; give a longer `--warm-up`")
    model = train(first.tensor.engine, source, replace(options, detector=False))
    # The fit's advice is for `decompose`, and soon outdated by the later steps.
    model = replace(model, fit=replace(model.fit, notes=()))
    return with_detector(model, first.tensor, np.arange(first.layout.time_axis.size))
