"""The detector: `learn` what is normal, `score` data against that, and `update` it.

docs/scoring.md has the method. One block of steps goes through `terms`, `evidence`, `judging` and
`adapting`, in that order. `shard` and `passes` take all hosts through all blocks, by way of `dense`
or `sparse`. `sample` and `learning` make the first state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Budget, Engine
from mach_spark.errors import InputError, OverBudget
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.baseline import Baseline, Residuals
from mach_spark.models.growth import Growth
from mach_spark.monitor.detector.judging import THRESHOLD
from mach_spark.monitor.detector.migration import from_residuals, widened
from mach_spark.monitor.detector.passes import Findings, run_pass
from mach_spark.monitor.detector.sample import (
    counts_rows,
    is_sparse,
    learn_dense,
    learn_sparse,
    sample_steps,
)
from mach_spark.monitor.detector.window import Placement, Roles
from mach_spark.options.monitor import ScoreOptions
from mach_spark.readers.times.durations import parse_duration
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Axis

NORMAL_AFTER = 96  # steps


def training_steps(source: TensorSource, budget: Budget) -> np.ndarray | None:
    """The steps that `learn` wants from the fit's scan, or None if it is to learn nothing."""
    layout, roles = source.layout, Roles.of(source.layout)
    if not layout.has_steps:
        return None
    length = layout.shape[roles.time]
    small = not counts_rows(layout) and all(axis.labels is None for axis in layout.axes)
    standardized = bool(source.standardize or layout.scaling)
    per_step: float = roles.hosts * roles.series
    if is_sparse(layout, source.cells, length, standardized=standardized) and not small:
        per_step = max(1, source.cells / length)
    return sample_steps(length, per_step, budget, small=small)


def learn(
    engine: Engine, model: Model, slices: Sequence[Block], steps: np.ndarray
) -> Baseline | None:
    """`slices` are the model's data at these steps, in the units that it was fitted in."""
    if not slices:
        return None
    layout, roles = model.layout, Roles.of(model.layout)
    if layout.scaling is not None:
        indices = [steps if m == roles.time else np.arange(n) for m, n in enumerate(model.shape)]
        slices = [layout.scaling.at(indices).restore(block) for block in slices]
    placement = Placement(roles, [np.arange(length) for length in model.shape])
    placement = placement.with_positions(roles.time, steps)
    if holds_sparse_counts(model):
        return learn_sparse(placement, slices)
    values = np.ascontiguousarray(placement.grid(slices, (0, roles.hosts)))
    return learn_dense(engine, model, values, steps)


def holds_sparse_counts(model: Model) -> bool:
    layout = model.layout
    readings = layout.scaling is not None or model.fit.missing == "ignore"
    return is_sparse(layout, model.fit.entries, layout.time_axis.size, standardized=readings)


def learn_from(model: Model, tensor: Tensor, placement: Placement) -> Baseline:
    """A state from the very data that is to be scored, for a model that has none for it."""
    roles, steps, sparse = placement.roles, placement.steps, holds_sparse_counts(model)
    per_step = max(1, tensor.entries / len(steps)) if sparse else roles.hosts * roles.series
    chosen = sample_steps(len(steps), per_step, tensor.engine.budget, small=False)
    if chosen is None:
        raise OverBudget(f"learning from {per_step:,.0f} cells a step needs a larger `--memory`")
    blocks = tensor.take(roles.time, placement.first + chosen).blocks.collect()
    own = replace(placement.with_positions(roles.time, steps[chosen]), first=0)
    if sparse:
        return learn_sparse(own, blocks)
    values = np.full((len(chosen), roles.hosts, roles.series), np.nan)
    values[:, own.hosts] = own.grid(blocks, (0, len(own.hosts)))
    return learn_dense(tensor.engine, model, values, own.steps)


def state_of(engine: Engine, model: Model) -> Baseline | None:
    """The model's state, migrated if it is of an earlier version."""
    stored = model.baseline
    return from_residuals(engine, model, stored) if isinstance(stored, Residuals) else stored


def threshold_of(options: ScoreOptions) -> float:
    return THRESHOLD if options.threshold is None else options.threshold


def steps_to_normal(options: ScoreOptions, time: Axis) -> int | None:
    """`--normal-after` in steps, if it was given."""
    if not isinstance(given := options.normal_after, str):
        return given
    try:
        duration = parse_duration(given)
    except InputError:
        raise InputError(
            f"`--normal-after` takes a number of steps or a duration such as 12h, not {given!r}"
        ) from None
    if time.step is None:
        raise InputError("the model has no time buckets, so give `--normal-after` in steps")
    return -(-duration // time.step)


def score(
    model: Model,
    baseline: Baseline,
    tensor: Tensor,
    placement: Placement,
    options: ScoreOptions,
    rows: str,
) -> Findings:
    """`tensor` is in the data's own units. There are `rows` for each "host" or each "series"."""
    given = steps_to_normal(options, model.layout.time_axis)
    normal_after = given or baseline.normal_after or NORMAL_AFTER
    return run_pass(baseline, tensor, placement, normal_after, threshold_of(options), rows)


def update(
    model: Model,
    growth: Growth,
    tensor: Tensor,
    positions: Sequence[np.ndarray],
    options: ScoreOptions,
) -> Baseline | None:
    """The state after new entries, which are in the data's own units.

    `model` is the one from before them, and `positions` are their indices in the grown model.
    """
    if (baseline := state_of(tensor.engine, model)) is None:
        return None
    layout, roles = growth.layout, Roles.of(growth.layout)
    baseline = widened(baseline, Roles.of(model.layout), growth)
    remembered = steps_to_normal(options, layout.time_axis) or baseline.normal_after
    first = first_index(tensor, roles.time) if layout.time_axis.labels is None else 0
    placement = Placement(roles, positions, first, counts_rows(layout))
    normal_after, threshold = remembered or NORMAL_AFTER, threshold_of(options)
    found = run_pass(baseline, tensor, placement, normal_after, threshold, None)
    return replace(found.baseline, normal_after=remembered)


def first_index(tensor: Tensor, time: int) -> int:
    """Index columns may start far from 0, and the steps before them are no part of the data."""
    length = tensor.shape[time]
    firsts = tensor.blocks.map(lambda block: block.entries().index[time].min(initial=length))
    return int(min(firsts.collect()))
