"""Which hosts and series have stopped reporting, and which were away and came back."""

# ruff: noqa: RUF009 (`array` makes a dataclass field, not a shared default)

from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import NEVER, Arrays, Presence, array, step_array

_QUIET_STEPS = 3
_HABIT = 5  # gaps in one window, which make them the series' usual ones


@dataclass(eq=False)
class Gaps(Arrays):
    """A list of unusually long gaps."""

    host: np.ndarray = array("n", 0, np.int64)
    series: np.ndarray = array("n", 0, np.int64)  # -1 for all of the host's
    since: np.ndarray = step_array("n")  # the first step without a value
    until: np.ndarray = step_array("n")  # the first with one again, or NEVER


def patience(gaps: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """Twice the longest gap to expect: of n with exponential lengths, that is 1 + ln n means."""
    gaps = np.maximum(gaps, 1)
    return np.maximum(_QUIET_STEPS, 2 * missed / gaps * (1 + np.log(gaps)))


def first_presence(present: np.ndarray, steps: np.ndarray) -> Presence:
    """From a sample of steps, whose own gaps are passed over."""
    blank = Presence.blank(h=present.shape[1], m=present.shape[2] + 1)
    found = observe_presence(blank, present, np.arange(len(steps)), keep_later=True)[0]
    found.last = np.where(found.last < 0, NEVER, steps[found.last.clip(0)])
    return found


def across_hiatus(presence: Presence, end: int, first: int) -> Presence:
    """Steps between the known data and a window were not delivered, and so are nobody's silence."""
    heard = end - 1 - presence.last < patience(presence.gaps, presence.missed)
    return Presence(presence.last + heard * max(0, first - end), presence.gaps, presence.missed)


def observe_presence(
    before: Presence, present: np.ndarray, steps: np.ndarray, *, keep_later: bool
) -> tuple[Presence, Gaps]:
    """The presence after a (steps, hosts, series) mask, and the long gaps that ended in it."""
    columns, size = before.last.shape[1], before.last.size
    if present.all():
        owner, starts, ends = np.arange(size), np.full(size, steps[0]), np.full(size, steps[-1])
    else:
        heard = np.zeros((len(steps) + 2, *before.last.shape), bool)
        heard[1:-1, :, 0], heard[1:-1, :, 1:] = present.any(axis=2), present
        owner, edges = np.nonzero((heard[1:] != heard[:-1]).reshape(-1, size).T)
        owner, starts, ends = owner[::2], steps[edges[::2]], steps[edges[1::2] - 1]
    last = before.last.ravel().copy()
    previous = np.where(np.diff(owner, prepend=-1) > 0, last[owner], np.roll(ends, 1))
    last[owner] = np.maximum(ends, last[owner]) if keep_later else ends  # The last one stays.

    real = (previous != NEVER) & (starts > previous + 1)
    owner, since, until = owner[real], previous[real] + 1, starts[real]
    count, total = (np.bincount(owner, own, size) for own in (None, until - since))
    gaps, missed, habit = before.gaps.ravel(), before.missed.ravel(), count >= _HABIT
    limit = patience(gaps + count * habit, missed + total * habit)[owner]
    missed = missed + np.bincount(owner, np.minimum(until - since, limit), size)
    after = (last, (gaps + count).astype(np.float32), missed.astype(np.float32))
    long = until - since >= limit
    found = Gaps(owner[long] // columns, owner[long] % columns - 1, since[long], until[long])
    return Presence(*(own.reshape(before.last.shape) for own in after)), _of_their_own(found)


def silences(presence: Presence, last_step: int) -> Gaps:
    """The gaps that are still open at a step."""
    quiet = last_step - presence.last >= patience(presence.gaps, presence.missed)
    host, column = where = np.nonzero(quiet & (presence.last != NEVER))
    return _of_their_own(
        Gaps(host, column - 1, presence.last[where] + 1, np.full(len(host), NEVER))
    )


def _of_their_own(gaps: Gaps) -> Gaps:
    """Without the gaps of series that lie with one of their whole host."""
    keys = gaps.host + 1j * gaps.until
    whole = gaps.series < 0
    return gaps.take("n", np.flatnonzero(whole | ~np.isin(keys, keys[whole])))
