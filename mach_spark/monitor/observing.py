"""Show a window to a model's detector. Scoring and updating share this one pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.models.base import Model
from mach_spark.models.detector_state import VERSION
from mach_spark.models.growth import Growth
from mach_spark.monitor.detector.base import Detector
from mach_spark.monitor.detector.block import Rules
from mach_spark.monitor.detector.calibration import THRESHOLD
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.findings import AlertRuns, Findings, Gaps
from mach_spark.monitor.detector.shard import Ledger, Request
from mach_spark.monitor.detector.store import parse_detector
from mach_spark.monitor.detector.window import Observations, Placement, Roles, first_index
from mach_spark.monitor.entries import NewEntries
from mach_spark.monitor.grouping import track_incidents
from mach_spark.monitor.lapses import watched_parts
from mach_spark.monitor.migration import migrated
from mach_spark.monitor.relabelling import relabelled
from mach_spark.monitor.score_labels import ScoreLabels
from mach_spark.monitor.silence import silent_runs
from mach_spark.monitor.training import (
    check_state_memory,
    detector_kind,
    fit_detector,
    learning_steps,
    rules_of,
)
from mach_spark.options.monitor import ScoreOptions
from mach_spark.readers.base import Lapses
from mach_spark.readers.times.durations import as_steps
from mach_spark.tensor.layout import Axis

_BYTES_PER_RUN = 2000


@dataclass(frozen=True)
class Observed:
    """What a window has shown, and the detector after it."""

    detector: Detector[Any]
    findings: Findings
    runs: AlertRuns  # of the incidents that the window has touched, or that are open
    labels: ScoreLabels

    # What plots are made from: the data, and the values that the detector had kept before it.
    window: Observations
    rules: Rules
    earlier_ledger: Callable[[int, np.ndarray], Ledger]  # of one host and some series
    earlier_settled: int  # the first of that ledger's pending steps


def threshold_of(options: ScoreOptions) -> float:
    """Return the score above which a step alerts."""
    return THRESHOLD if options.threshold is None else options.threshold


def steps_to_normal(options: ScoreOptions, time: Axis) -> int | None:
    """Return `--normal-after` in steps, if it was given."""
    given = options.normal_after
    return None if given is None else as_steps(given, time, "`--normal-after`")


def observe(
    model: Model,
    growth: Growth,
    entries: NewEntries,
    options: ScoreOptions,
    rows: str | None = None,
    roles: Roles | None = None,
    times: Axis | None = None,
    lapses: Lapses | None = None,
) -> Observed:
    """Judge entries in the data's own units, which `growth` places among the model's labels.

    There are `rows` of scores for each "host" or each "series", or none. `times` are the tensor's,
    if the grown model lacks them. A model without a detector gets one from the tensor's first part.
    """
    layout = growth.layout
    tensor = entries.tensor
    engine = tensor.engine
    roles = roles or Roles.of(layout)
    steps = growth.window[roles.time]
    if times is None:
        times = layout.time_axis.with_labels(layout.time_axis.at(steps))
    times = replace(times, name=layout.time_axis.name)
    unlabelled = times.labels is None or layout.time_axis.labels is None
    placement = Placement(
        roles, growth.window, first_index(tensor, roles.time) if unlabelled else 0
    )
    hosts = None if roles.host is None else layout.axes[roles.host]
    window = Observations(tensor, placement, hosts, entries.lead)

    rules = rules_of(layout)
    if model.detector is None:
        history = window.between(0, learning_steps(len(window.steps), layout.time_axis))
        detector = fit_detector(detector_kind(model), history, rules)
    else:
        detector = _grown(engine, detector_of(engine, model), Roles.of(model.layout), growth)
    window = window.later_by(detector.offset)
    normal_after = steps_to_normal(options, layout.time_axis) or detector.normal_after
    rules = replace(rules, clock=rules.clock.delayed(detector.offset), normal_after=normal_after)
    ledger = detector.ledger_reader()
    settled = detector.settled
    findings = Findings()
    for part in watched_parts(window, times, lapses):
        found, detector = detector.step(part, Request(rules, threshold_of(options), rows))
        findings.extend(found)
        findings.silent = found.silent
    detector.normal_after = normal_after

    offset = detector.offset
    labels = ScoreLabels(layout.axes, roles, (), times, steps + offset, offset, entries.lead)
    runs = findings.runs
    if detector.presence is not None:
        gaps = Gaps.joined([findings.silent, *findings.gaps])
        runs = [*runs, silent_runs(gaps, detector, window, rules)]
    new = AlertRuns.joined(runs)
    engine.budget.check_memory(
        _BYTES_PER_RUN * len(new), f"{len(new):,} runs of alerts", "raise `--threshold`"
    )
    listed, detector.open_runs = track_incidents(detector.open_runs, new, labels, detector.end)
    return Observed(detector, findings, listed, labels, window, rules, ledger, settled)


def detector_of(engine: Engine, model: Model) -> Detector[Any]:
    """Return a model's detector, migrated if an earlier release has stored it."""
    assert model.detector is not None
    roles = Roles.of(model.layout)
    clock = Clock.of(model.layout.time_axis)
    check_state_memory(detector_kind(model), roles, clock, engine.budget)
    if model.detector.version < VERSION:
        return migrated(engine, model)
    return parse_detector(model.detector, roles, clock)


def _grown(engine: Engine, detector: Detector[Any], before: Roles, growth: Growth) -> Detector[Any]:
    """Return a detector with room for the new labels, whose steps stay as they are."""
    old_steps = growth.old[before.time]
    detector.offset -= int(old_steps[-1]) + 1 - len(old_steps)
    return relabelled(engine, detector, before, growth.layout, growth.old)
