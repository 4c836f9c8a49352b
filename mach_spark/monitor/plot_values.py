"""Gather the values of incidents' plots, from a window and from what the detector kept before it.

The window is read once more, for just the series that are plotted. Tasks reduce each of those to
its plot's points, so the driver gets a few hundred numbers for each incident.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.findings import ALERTS, FLEET, SILENCE, AlertRuns
from mach_spark.monitor.detector.recent import SLOTS, SLOTS_PER_DAY, Extremes, slot_steps
from mach_spark.monitor.detector.sparse import FIGURES, SparseDetector, host_figures
from mach_spark.monitor.detector.window import Placement, as_counts
from mach_spark.monitor.incident_plots import Envelope, IncidentPlot
from mach_spark.monitor.observing import Observed
from mach_spark.monitor.results import Incident
from mach_spark.tensor.blocks import Block

_MOST_SLOTS = 30 * SLOTS_PER_DAY  # of a longer incident, the last are plotted
_SLOTS_AFTER = SLOTS_PER_DAY // 2
_CLOSE_REACH = 64  # steps of the incident, on each side of its worst one
_CLOSE_MARGIN = 24  # steps before and after those


class _Target(NamedTuple):
    """A series to plot, and the first step of each point."""

    host: int
    series: int
    days: range
    close_up: range


def incident_plots(
    observed: Observed, incidents: Sequence[tuple[Incident, AlertRuns]]
) -> dict[str, IncidentPlot]:
    """Return the plots of some incidents by their ids. Each comes with the run behind its reason.

    An incident of the fleet's median alone has no series, and so no plot.
    """
    incidents = [
        (incident, run)
        for incident, run in incidents
        if run.host[0] != FLEET and (run.series[0] >= 0 or run.track[0] == SILENCE)
    ]
    if not incidents:
        return {}
    targets = {incident.id: _target(observed, incident, run) for incident, run in incidents}
    given = _read_window(observed, targets)
    plots = {}
    for incident, run in incidents:
        target = targets[incident.id]
        days, close_up = _envelopes(observed, target, given[incident.id])
        span = observed.labels.time_labels(np.array(_span(observed, incident)))
        levels = np.r_[run.value, run.usual]
        held = bool(run.critical[0]) and not isinstance(observed.detector, SparseDetector)
        name = _name(observed, target)
        plots[incident.id] = IncidentPlot(name, span, levels, held, days, close_up)
    return plots


def _span(observed: Observed, incident: Incident) -> tuple[int, int]:
    """Return an incident's first and last step, as the detector numbers them."""
    assert incident.first_step is not None
    first = incident.first_step + observed.labels.offset
    return first, first + incident.steps - 1


def _target(observed: Observed, incident: Incident, run: AlertRuns) -> _Target:
    host = int(run.host[0])
    first, last = _span(observed, incident)
    series = _liveliest_series(observed, host) if run.track[0] == SILENCE else int(run.series[0])
    # Of a silence or a lasting fall to zero, the step to look at is the first.
    onset = run.last[0] - run.critical[0] + 1
    worst = int(np.clip(run.worst_step[0] if run.track[0] == ALERTS else onset, first, last))
    end = int(observed.window.steps[-1]) + 1
    width = slot_steps(observed.rules.clock)
    stop = min(last + 1 + _SLOTS_AFTER * width, end)
    days = range((first // width - SLOTS) * width, stop, width)[-_MOST_SLOTS:]
    start = max(first, worst - _CLOSE_REACH) - _CLOSE_MARGIN
    stop = min(last, worst + _CLOSE_REACH) + _CLOSE_MARGIN + 1
    return _Target(host, series, days, range(start, min(stop, end)))


def _liveliest_series(observed: Observed, host: int) -> int:
    """Return the series to plot for a silent host: of those it had, the one that changed most."""
    series = observed.detector.series_of(np.array([host]))
    ledger = observed.detector.ledger_reader()(host, series)
    highs = ledger.recent.high[:, 0]
    changes = np.count_nonzero((highs[1:] > highs[:-1]) | (highs[1:] < highs[:-1]), axis=0)
    absent = (ledger.learnt[0] == NEVER) & np.isnan(ledger.pending[:, 0]).all(axis=0)
    return int(series[np.argmax(np.where(absent, -1, changes))])


def _name(observed: Observed, target: _Target) -> str:
    hosts = np.array([target.host])
    if isinstance(observed.detector, SparseDetector):
        return f"{observed.labels.host_names(hosts)[0]}/{FIGURES[target.series]}"
    return observed.labels.series_names(hosts, np.array([target.series]))[0]


def _read_window(observed: Observed, targets: dict[str, _Target]) -> dict[str, list[Extremes]]:
    """Return each target's days and close-up, as far as the window has them."""
    window = observed.window
    placement = window.placement
    roles = placement.roles
    detector = observed.detector
    unit = detector.unit if isinstance(detector, SparseDetector) else None

    hosts = np.array([target.host for target in targets.values()])
    if unit is None:
        index = roles.indices(hosts, np.array([target.series for target in targets.values()]))
    else:  # The figures of sparse counts are sums over all of a host's series.
        assert roles.host is not None
        index = {roles.host: hosts}
    modes = range(len(roles.shape))
    wanted = np.zeros([roles.shape[mode] if mode in index else 1 for mode in modes], bool)
    wanted[tuple(index.get(mode, 0) for mode in modes)] = True
    wanted = wanted[
        np.ix_(*(placement.positions[mode] if mode in index else [0] for mode in modes))
    ]

    pick = functools.partial(_pick, placement, wanted, targets, unit)
    absent = 0.0 if observed.rules.counts or unit is not None else np.nan
    steps = window.steps
    engine = window.tensor.engine
    # Each target has a part, so that one without entries still gets its zeros.
    parts = engine.distribute([(name, (steps[:0], np.zeros(0))) for name in targets])
    groups = window.tensor.blocks.flat_map(pick).union(parts).group_by_key(engine.budget.slots)
    return dict(groups.map(functools.partial(_reduce, targets, steps, absent)).collect())


def _pick(
    placement: Placement,
    wanted: np.ndarray,
    targets: dict[str, _Target],
    unit: float | None,
    block: Block,
) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    """Yield the steps and the values that a block has of each target. Sparse counts have a unit."""
    keep = np.broadcast_to(block.look_up(wanted), block.values.shape)
    cells = placement.cells([block.entries(keep)])
    width = placement.roles.series
    if unit is not None:
        cells = host_figures(cells, unit)
        cells.value = _figures(cells.value, cells.series, unit)
        width = len(FIGURES)
    keys = placement.hosts[cells.host] * width + cells.series
    order = np.argsort(keys, kind="stable")
    numbers = np.array([target.host * width + target.series for target in targets.values()])
    bounds = np.searchsorted(keys[order], [numbers, numbers + 1]).T.tolist()
    for (name, target), (start, stop) in zip(targets.items(), bounds, strict=True):
        rows = order[start:stop]
        steps = cells.step[rows]
        rows = rows[(steps >= _first_step(target)) & (steps < _end(target))]
        if len(rows):
            yield name, (cells.step[rows], cells.value[rows])


def _first_step(target: _Target) -> int:
    return min(target.days.start, target.close_up.start)


def _end(target: _Target) -> int:
    return max(target.days[-1] + target.days.step, target.close_up.stop)


def _reduce(
    targets: dict[str, _Target],
    steps: np.ndarray,
    absent: float,
    group: tuple[str, list[tuple[np.ndarray, np.ndarray]]],
) -> tuple[str, list[Extremes]]:
    """Add up a target's parts at the window's steps, and reduce them to its points."""
    name, parts = group
    target = targets[name]
    steps = steps[(steps >= _first_step(target)) & (steps < _end(target))]
    part_steps, part_values = map(np.concatenate, zip(*parts, strict=True))
    places = np.searchsorted(steps, part_steps)
    values = np.bincount(places, part_values, len(steps)).astype(float)
    values[np.bincount(places, minlength=len(steps)) == 0] = absent
    line = Extremes(steps, values, values)
    return name, [_binned([line], points) for points in (target.days, target.close_up)]


def _binned(parts: Sequence[Extremes], points: range) -> Extremes:
    """Return the extremes of some parts together, in the stretches that start at some steps."""
    steps, lows, highs = map(np.concatenate, zip(*parts, strict=True))
    places = (steps - points.start) // points.step
    inside = (places >= 0) & (places < len(points))
    low = np.full(len(points), np.nan)
    high = low.copy()
    np.fmin.at(low, places[inside], lows[inside])
    np.fmax.at(high, places[inside], highs[inside])
    return Extremes(np.arange(points.start, points.stop, points.step), low, high)


def _envelopes(observed: Observed, target: _Target, given: list[Extremes]) -> list[Envelope]:
    """Join a target's points in the window to those that the detector had kept before it."""
    ledger = observed.earlier_ledger(target.host, np.array([target.series]))
    place = 0, 0
    pending = ledger.pending[:, 0, 0]
    by_step = [
        ledger.recent.by_step(*place),
        Extremes(observed.earlier_settled + np.arange(constants.BLOCK), pending, pending),
    ]
    by_slot = [ledger.recent.by_slot(*place, observed.rules.clock), *by_step]
    first = min(observed.detector.start, int(observed.window.steps[0]))
    first = max(first - first % target.days.step, observed.labels.first_named)
    envelopes = []
    for points, kept, new in zip(
        (target.days, target.close_up), (by_slot, by_step), given, strict=True
    ):
        steps, low, high = _binned(kept, points)
        low = _in_data_units(observed, target, low)
        high = _in_data_units(observed, target, high)
        # Data that is scored again takes the place of what was learnt at its steps.
        again = (steps >= observed.window.steps[0]) & ~np.isnan(new.low)
        low = np.where(again, new.low, np.fmin(low, new.low))
        high = np.where(again, new.high, np.fmax(high, new.high))
        named = steps >= first
        envelopes.append(
            Envelope(observed.labels.time_labels(steps[named]), low[named], high[named])
        )
    return envelopes


def _in_data_units(observed: Observed, target: _Target, values: np.ndarray) -> np.ndarray:
    """Undo the transform that the detector's counts have been through."""
    if isinstance(observed.detector, SparseDetector):
        return _figures(values, target.series, observed.detector.unit)
    return as_counts(values) if observed.rules.counts else values


def _figures(stabilized: np.ndarray, figure: np.ndarray | int, unit: float) -> np.ndarray:
    """Return the partners or the volumes of sparse counts in the data's units."""
    return as_counts(stabilized) * np.array([1, unit])[figure]
