"""Carry a detector over to a model that has gained or lost labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.monitor.detector.base import Detector
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense import DenseDetector
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.training import check_state_memory
from mach_spark.tensor.layout import Layout


def relabelled(
    engine: Engine,
    detector: Detector[Any],
    before: Roles,
    layout: Layout,
    positions: Sequence[np.ndarray],
) -> Detector[Any]:
    """Return a detector for a layout in which index i of mode n lies at `positions[n][i]`.

    A label at -1 is dropped, and must not be among the `labels_in_use`. Steps stay as they are.
    """
    roles = Roles.of(layout)
    if (roles.hosts, roles.series) == (before.hosts, before.series):
        return detector
    clock = Clock.of(layout.time_axis)
    check_state_memory(type(detector), roles, clock, engine.budget)
    hosts = np.zeros(1, np.int64) if roles.host is None else positions[roles.host]
    old_series = new_series = np.zeros(0, np.int64)
    if isinstance(detector, DenseDetector):
        old_series = before.series_at([np.flatnonzero(places >= 0) for places in positions])
        new_series = roles.series_at([places[places >= 0] for places in positions])
    if any((positions[mode] < 0).any() for mode in range(len(positions)) if mode != roles.time):
        detector = detector.narrowed(np.flatnonzero(hosts >= 0), old_series)
    detector = detector.widened(detector.blank(roles, clock), hosts[hosts >= 0], new_series)

    runs = detector.open_runs
    runs.host[runs.host >= 0] = hosts[runs.host[runs.host >= 0]]
    for numbers in _series_columns(detector):
        named = numbers >= 0
        old_index = before.indices(runs.host, numbers[named])
        numbers[named] = 0
        for mode in roles.inner:
            numbers[named] = numbers[named] * roles.shape[mode] + positions[mode][old_index[mode]]
    return detector


def labels_in_use(detector: Detector[Any], roles: Roles) -> dict[int, np.ndarray]:
    """Return for each mode but time the indices that an incident which may go on refers to."""
    hosts = detector.open_runs.host
    series = np.concatenate([numbers.ravel() for numbers in _series_columns(detector)])
    return roles.indices(hosts[hosts >= 0], series[series >= 0])


def _series_columns(detector: Detector[Any]) -> list[np.ndarray]:
    """Return the arrays of the open runs that hold numbers of series, or else negative ones."""
    runs = detector.open_runs
    columns = [runs.culprits, runs.onset]
    return [*columns, runs.series, runs.track] if isinstance(detector, DenseDetector) else columns
