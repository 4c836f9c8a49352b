"""Check a window's times, so that neither a stray row nor a fast clock moves the model's time.

Stray rows lie far from all others and have few witnesses. They are set aside. A host whose clock is
a little fast keeps its rows, but the others are not awaited at the steps that only it has reached.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark import words
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.align import positions_in
from mach_spark.models.base import Model
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.window import Roles, counts_rows
from mach_spark.monitor.entries import entries_by_step, last_steps
from mach_spark.monitor.history import history_of
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.time_grid import DAY

_FEW_STEPS = constants.BRIEF // 2  # fewer make no silence, and no stretch of data
_FAR = 4  # times a gap that is routine in the data
_FEW_HOSTS = 0.25  # of a window's; one host is always few


@dataclass(frozen=True)
class Timing:
    """Which of a window's steps to take, and what a person should know of its times."""

    steps: range
    lead: int = 0  # the last of those, which only hosts with a fast clock have reached
    notes: tuple[str, ...] = ()


def check_times(window: Tensor, layout: Layout, model: Model | None) -> Timing:
    """Find the stray rows and the fast clocks in a window of this layout."""
    clock = layout.time_axis
    if clock.labels is None or clock.labels.dtype == object:
        return Timing(range(clock.size))
    time = layout.time_mode
    counts = entries_by_step(window, time)
    steps = _trusted_steps(window, layout, counts, model)
    notes = tuple(
        _stray_note(window, layout, counts, strays)
        for strays in (range(steps.start), range(steps.stop, clock.size))
        if counts[strays.start : strays.stop].any()
    )
    if not steps:
        return Timing(steps, 0, notes)

    trusted = window.take(time, np.arange(steps.start, steps.stop))
    lead, fast = find_fast_clocks(trusted, layout.between(steps.start, steps.stop), model)
    if lead and counts_rows(layout):  # At those steps, all other hosts would count as zero.
        ahead = range(steps.stop - lead, steps.stop)
        notes += (*fast, _stray_note(window, layout, counts, ahead))
        return Timing(steps[:-lead], 0, notes)
    return Timing(steps, lead, notes + fast)


def find_fast_clocks(
    window: Tensor, layout: Layout, model: Model | None
) -> tuple[int, tuple[str, ...]]:
    """Return by how many steps a few hosts run ahead of the fleet, and a note that names them.

    A fast clock moves a host's rows, so the host has as many steps as the others. If it has more,
    the others have really stopped, and nobody is taken to be ahead.
    """
    roles = Roles.of(layout)
    if roles.host is None:
        return 0, ()
    by_mode = last_steps(window, roles.time)
    last = by_mode[roles.host]
    reporting = np.flatnonzero(last >= 0)
    ahead = np.flatnonzero(last >= np.median(last[reporting]) + _FEW_STEPS)
    end = int(np.delete(last, ahead).max())
    together = np.count_nonzero((last > end - _FEW_STEPS) & (last <= end) & (last >= 0))
    few = len(ahead) <= max(1, _FEW_HOSTS * len(reporting))
    if not len(ahead) or not few or together < max(2, len(reporting) / 2):
        return 0, ()

    hosts = layout.axes[roles.host]
    names = f"{hosts.name} {words.some(hosts.text(ahead), 3)}"
    [when] = layout.time_axis.text(np.array([end]))
    present = _steps_of_hosts(window.take(roles.host, ahead), roles)
    usual = np.count_nonzero(by_mode[roles.time][: end + 1] >= 0)
    counts = present.sum(axis=1)
    shifted = (counts >= usual / 2) & (counts <= usual + (last[ahead] - end) / 2)
    # A host that takes over from the others is new, and has reported little beside them.
    established = present[:, : end + 1].sum(axis=1) >= counts / 2
    if model is not None:
        established |= positions_in(model.layout.axes[roles.host], hosts)[ahead] >= 0
    if not (shifted & established).all():
        doubt = f"only {names} has rows after {when}, so the others are taken to have stopped"
        return 0, (doubt,) if (counts >= usual).all() else ()
    lead = window.shape[roles.time] - 1 - end
    length = words.duration(lead, layout.time_axis.step)
    return lead, (f"{names} runs {length} ahead of the others, who end at {when}; check its clock",)


def gap_note(model: Model, clock: Axis) -> tuple[str, ...]:
    """Return a note if steps are missing between a model's last and the first of new entries."""
    known = model.layout.time_axis
    if clock.labels is None or object in (clock.labels.dtype, known.at(slice(1)).dtype):
        return ()
    held = _held_times(model)
    gaps = np.diff(held)
    if not len(gaps) or _as_numbers(clock)[0] - held[-1] <= 1.5 * np.quantile(gaps, 0.9):
        return ()
    [before] = known.text(np.flatnonzero(history_of(model).seen)[-1:])
    [after] = clock.text(slice(1))
    return (
        f"there is a gap: nothing between {before} and {after} has been watched; give those rows "
        "too, or if this window's dates are wrong, undo it with rollback",
    )


def _trusted_steps(
    window: Tensor, layout: Layout, counts: np.ndarray, model: Model | None
) -> range:
    """Return the window's steps without the stray stretches at either end."""
    filled = np.flatnonzero(counts)
    times = _as_numbers(layout.time_axis)
    comparable = model is not None and model.layout.time_axis.at(slice(1)).dtype != object
    held = _held_times(model) if model is not None and comparable else np.zeros(0)
    reach = _longest_ordinary_gap(layout.time_axis, times[filled], held)
    stretches = _split(filled, times[filled], reach)

    def distance(stretch: np.ndarray) -> float:
        """From the times that the model holds."""
        if not len(held):
            return np.inf
        return max(times[stretch[0]] - held[-1], held[0] - times[stretch[-1]])

    for side in (-1, 0):
        while len(stretches) > 1 and distance(stretch := stretches[side]) > reach:
            rest = counts[np.setdiff1d(np.concatenate(stretches), stretch)]
            brief = len(stretch) < _FEW_STEPS and counts[stretch].sum() <= rest.sum()
            if not (brief or _is_thin(window, layout, stretch, counts, rest.mean())):
                break
            stretches.pop(side)

    kept = np.concatenate(stretches)
    alone = len(held) and distance(kept) > max(reach, np.ptp(held))
    if model and alone and _is_thin(window, layout, kept, counts, model.fit.entries / len(held)):
        return range(0)
    # Empty steps at an end stay, unless they led to stray rows.
    start = 0 if kept[0] == filled[0] else int(kept[0])
    return range(start, len(counts) if kept[-1] == filled[-1] else int(kept[-1]) + 1)


def _longest_ordinary_gap(clock: Axis, times: np.ndarray, held: np.ndarray) -> float:
    """Return the gap beyond which rows are apart from the others, by the data's own pauses."""
    gaps = np.sort(np.r_[np.diff(times), np.diff(held)])
    if not len(gaps):
        return np.inf
    step = clock.step or gaps[(len(gaps) - 1) // 2]
    reach = max(constants.BLOCK * step, _FAR * gaps[-constants.ROUTINE :][0])
    if not clock.is_time:
        return reach
    longest = max(np.ptp(stretch) for stretch in _split(times, times, reach))
    return max(reach, min(longest, DAY))


def _split(items: np.ndarray, times: np.ndarray, reach: float) -> list[np.ndarray]:
    return np.split(items, np.flatnonzero(np.diff(times) > reach) + 1)


def _is_thin(
    window: Tensor, layout: Layout, steps: np.ndarray, counts: np.ndarray, usual: float
) -> bool:
    """Return whether some steps have few hosts, and at most half the `usual` entries each."""
    if counts[steps].mean() > usual / 2:
        return False
    return len(_hosts_at(window, layout, steps)) <= max(1, _FEW_HOSTS * Roles.of(layout).hosts)


def _hosts_at(window: Tensor, layout: Layout, steps: np.ndarray) -> np.ndarray:
    roles = Roles.of(layout)
    if roles.host is None:
        return np.zeros(0, np.int64)
    return np.flatnonzero(last_steps(window.take(roles.time, steps), roles.time)[roles.host] >= 0)


def _steps_of_hosts(window: Tensor, roles: Roles) -> np.ndarray:
    """Return the (hosts, steps) mask of who has an entry when."""
    assert roles.host is not None
    modes = [roles.host, roles.time]
    shape = [window.shape[mode] for mode in modes]

    def mark(present: np.ndarray, block: Block) -> None:
        present[tuple(block.entries().index[modes])] = True

    return window.blocks.fold(lambda: np.zeros(shape, bool), mark, np.logical_or)


def _stray_note(window: Tensor, layout: Layout, counts: np.ndarray, strays: range) -> str:
    steps = strays.start + np.flatnonzero(counts[strays.start : strays.stop])
    dates = " to ".join(dict.fromkeys(layout.time_axis.text(steps[[0, -1]])))
    what = words.plural(int(counts[steps].sum()), "value")
    if (host := Roles.of(layout).host) is not None:
        names = layout.axes[host].text(_hosts_at(window, layout, steps))
        what += f" of {layout.names[host]} {words.some(names, 3)}"
    return f"set aside {what}, dated {dates}, apart from all other rows; check those dates"


def _held_times(model: Model) -> np.ndarray:
    return _as_numbers(model.layout.time_axis)[history_of(model).seen]


def _as_numbers(clock: Axis) -> np.ndarray:
    labels = clock.at()
    return (labels.view(np.int64) if clock.is_time else labels).astype(float)
