"""Which of a model's labels, such as hosts, have stopped reporting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.models.base import Model
from mach_spark.monitor.results import Silence
from mach_spark.tensor.layout import Axis

_MOST_SILENT = 1000
_QUIET_STEPS = 3
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class LastSeen:
    """For each label of one mode, the steps at which it has rows."""

    steps: np.ndarray
    runs: np.ndarray  # of consecutive steps
    first: np.ndarray
    last: np.ndarray  # or -1

    @classmethod
    def of(cls, present: np.ndarray, axis: int, inner: slice, start: int) -> LastSeen:
        """`present` has time first. Its `inner` steps count, and the first of them is `start`."""
        heard = np.moveaxis(present, axis, 1).any(axis=tuple(range(2, present.ndim)))
        begins = np.diff(heard, axis=0, prepend=False) & heard
        own, steps = np.asarray(heard)[inner], start + np.arange(inner.stop - inner.start)[:, None]
        first, last = np.where(own, steps, _NEVER), np.where(own, steps, -1)
        return cls(own.sum(axis=0), begins[inner].sum(axis=0), first.min(axis=0), last.max(axis=0))

    def plus(self, other: LastSeen) -> LastSeen:
        first, last = np.minimum(self.first, other.first), np.maximum(self.last, other.last)
        return LastSeen(self.steps + other.steps, self.runs + other.runs, first, last)

    def patience(self) -> np.ndarray:
        """Twice the longest gap to expect: of n with exponential lengths, 1 + ln n means."""
        gaps = np.maximum(self.runs - 1, 1)
        missed = self.last - np.minimum(self.first, self.last + 1) + 1 - self.steps
        return np.maximum(_QUIET_STEPS, 2 * missed / gaps * (1 + np.log(gaps)))


def silences(last_seen: Sequence[LastSeen], model: Model, clock: Axis) -> tuple[Silence, ...]:
    """The labels that have had no row for unusually long when the data ends."""
    first, end = int(last_seen[0].first.min()), int(last_seen[0].last.max())
    modes = [mode for mode in range(len(model.shape)) if mode != model.layout.time_mode]
    found: list[Silence] = []
    for mode, own in zip(modes, last_seen, strict=True):
        last = np.maximum(own.last, first - 1)
        quiet, since = end - last, np.array(clock.text(np.minimum(last + 1, end)), object)
        if model.history is not None and len(absent := np.flatnonzero(own.steps == 0)):
            latest = model.history.latest[mode][absent]
            quiet[absent], since[absent] = _remembered(model, latest, clock, first, end)
        index = np.flatnonzero(quiet >= own.patience())[:_MOST_SILENT]
        axis = model.layout.axes[mode]
        found += [
            Silence(axis.name, *two) for two in zip(axis.text(index), since[index], strict=True)
        ]
    return tuple(found)


def _remembered(
    model: Model, latest: np.ndarray, clock: Axis, first: int, end: int
) -> tuple[np.ndarray, list[str]]:
    """How long and since when labels are quiet, given their `latest` steps in the model.

    A stream's batch may be one step long, or hold the file of one host.
    """
    known = model.layout.axes[model.layout.time_mode]
    steps = known.find(clock.at(slice(first, end + 1)))
    beyond = np.count_nonzero(steps < 0)
    quiet = (known.size - 1 if beyond else steps.max()) - latest + beyond
    nexts = zip(latest + 1, known.text(np.minimum(latest + 1, known.size - 1)), strict=True)
    [start] = clock.text(np.array([first]))
    return quiet, [text if step < known.size else start for step, text in nexts]
