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
_PAUSED = 0.2  # of its time: data that spends so much in pauses of some length has them as a rule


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
    leads = last[ahead] - end
    shifted = (counts >= usual / 2) & (counts <= usual + leads / 2)
    shifted &= present[:, end + 1 :].sum(axis=1) >= np.minimum(leads, usual) / 2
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
    """Return a note if steps are missing between those of a model and those of new entries."""
    known = model.layout.time_axis
    if clock.labels is None or object in (clock.labels.dtype, known.at(slice(1)).dtype):
        return ()
    held = _held_times(model)
    times = _as_numbers(clock)
    gap = max(times[0] - held[-1], held[0] - times[-1])
    if len(held) < 2 or gap <= 1.5 * np.diff(held).min() or _pauses_as_a_rule(held, gap):
        return ()
    first, last = known.text(np.flatnonzero(history_of(model).seen)[[0, -1]])
    start, end = clock.text(np.array([0, -1]))
    between = f"{last} and {start}" if times[0] > held[-1] else f"{end} and {first}"
    return (
        f"there is a gap: nothing between {between} has been watched; give those rows too, or if "
        "this window's dates are wrong, undo it with rollback",
    )


def _pauses_as_a_rule(times: np.ndarray, gap: float) -> bool:
    """Return whether gaps of about some length are part of the data, as an office's nights are."""
    gaps = np.diff(times)
    alike = gaps[gaps >= gap / 1.5]
    return len(alike) >= _FEW_STEPS and alike.sum() >= _PAUSED * gaps.sum()


def _trusted_steps(
    window: Tensor, layout: Layout, counts: np.ndarray, model: Model | None
) -> range:
    """Return the window's steps without the stray stretches at either end."""
    clock = layout.time_axis
    filled = np.flatnonzero(counts)
    times = _as_numbers(clock)
    held = np.zeros(0)
    # The entries at the step of a typical entry, which a few stray rows leave as it is.
    by_size = np.sort(counts[filled])
    usual = by_size[np.searchsorted(by_size.cumsum(), counts.sum() / 2, side="right")]
    of_model = 0.0
    if model is not None and model.layout.time_axis.at(slice(1)).dtype != object:
        held = _held_times(model)
        of_model = model.fit.entries / len(held)
    step, reach = _step_and_reach(clock, times[filled], held)

    def distance(steps: np.ndarray) -> float:
        """From the times that the model holds."""
        return max(times[steps[0]] - held[-1], held[0] - times[steps[-1]]) if len(held) else np.inf

    def is_thin(steps: np.ndarray) -> bool:
        return bool(counts[steps].mean() <= max(usual, of_model) / 2)

    # Far from the rest, a stretch is stray if it is thin or brief.
    stretches = _split(filled, times[filled], reach)
    for side in (-1, 0):
        while len(stretches) > 1 and distance(stretch := stretches[side]) > reach:
            brief = len(stretch) < _FEW_STEPS and counts[stretch].sum() <= counts.sum() / 2
            if not (brief or is_thin(stretch)):
                break
            stretches.pop(side)
    kept = np.concatenate(stretches)

    # A little ahead, it must be both. Counted events may come at any time.
    stretches = _split(kept, times[kept], _FEW_STEPS * step)
    while len(stretches) > 1 and not counts_rows(layout):
        *earlier, stretch = stretches
        before = np.union1d(held, times[np.concatenate(earlier)])
        gap = times[stretch[0]] - before[-1]
        ahead = gap > _FEW_STEPS * step and not _pauses_as_a_rule(before, gap)
        if not (ahead and len(stretch) < _FEW_STEPS and is_thin(stretch)):
            break
        stretches.pop()
    kept = np.concatenate(stretches)

    if len(held) and distance(kept) > max(reach, np.ptp(held)):  # Nothing else vouches for it.
        few = counts[kept].sum() <= of_model or len(_hosts_at(window, layout, kept)) == 1
        if few and counts[kept].mean() <= of_model / 2:
            return range(0)
    # Empty steps at an end stay, unless they led to stray rows.
    start = 0 if kept[0] == filled[0] else int(kept[0])
    return range(start, len(counts) if kept[-1] == filled[-1] else int(kept[-1]) + 1)


def _step_and_reach(clock: Axis, times: np.ndarray, held: np.ndarray) -> tuple[float, float]:
    """Return the length of a step, and the gap beyond which rows are far from the others."""
    gaps = np.sort(np.r_[np.diff(times), np.diff(held)])
    if not len(gaps):
        return np.inf, np.inf
    step = clock.step or gaps[(len(gaps) - 1) // 2]
    reach = max(constants.BLOCK * step, _FAR * gaps[-constants.ROUTINE :][0])
    if not clock.is_time:
        return step, reach
    longest = max(np.ptp(stretch) for stretch in _split(times, times, reach))
    return step, max(reach, min(longest, DAY))


def _split(items: np.ndarray, times: np.ndarray, reach: float) -> list[np.ndarray]:
    return np.split(items, np.flatnonzero(np.diff(times) > reach) + 1)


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
    what = words.plural(int(counts[steps].sum()), "cell")
    if (host := Roles.of(layout).host) is not None:
        names = layout.axes[host].text(_hosts_at(window, layout, steps))
        what += f" of {layout.names[host]} {words.some(names, 3)}"
    return f"set aside {what}, dated {dates}, apart from all other rows; check those dates"


def _held_times(model: Model) -> np.ndarray:
    return _as_numbers(model.layout.time_axis)[history_of(model).seen]


def _as_numbers(clock: Axis) -> np.ndarray:
    labels = clock.at()
    return (labels.view(np.int64) if clock.is_time else labels).astype(float)
