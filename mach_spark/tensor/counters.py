"""Readings of counters, which only grow until they restart, and their rates of increase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mach_spark.tensor.merge import sort_keys

# A gap is long if it is this many times both the bucket and the gap before it.
LONG_GAP = 5


@dataclass(frozen=True, eq=False)
class Readings:
    """Each reading's series, time and value."""

    series: np.ndarray  # (d - 1, n): the index in each mode but time
    times: np.ndarray  # nanoseconds since 1970, or the labels of a mode of numbers
    values: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Readings]) -> Readings:
        return cls(
            np.concatenate([part.series for part in parts], axis=1),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return self.series.nbytes + self.times.nbytes + self.values.nbytes

    def at(self, where: np.ndarray) -> Readings:
        return Readings(self.series[:, where], self.times[where], self.values[where])

    def order(self) -> np.ndarray:
        """The stable order by series and then by time."""
        return np.lexsort((self.times, sort_keys(self.series))) if self.count else np.arange(0)

    def renumbered(self, positions: Sequence[np.ndarray]) -> Readings:
        """With each mode's indices looked up in `positions`. Those that get -1 are left out."""
        series = np.stack([own[index] for own, index in zip(positions, self.series, strict=True)])
        return Readings(series, self.times, self.values).at(series.min(axis=0) >= 0)

    def latest(self) -> Readings:
        """The last two readings of each series, which are all that later rates depend on."""
        own = self.at(self.order())
        own = own.at(~own.repeats)
        followed = np.r_[own.continues[1:], False][: own.count]
        return own.at(~(followed & np.roll(followed, -1)))

    # What follows is for readings that are in `order`.

    @cached_property
    def continues(self) -> np.ndarray:
        """Whether the reading before is of the same series."""
        same = (self.series[:, 1:] == self.series[:, :-1]).all(axis=0)
        return np.r_[False, same][: self.count]

    @property
    def repeats(self) -> np.ndarray:
        """Whether the reading before is of the same series and time."""
        return self.continues & (self.times == np.roll(self.times, 1))

    @property
    def changes(self) -> np.ndarray:
        """The difference from the reading before, and zero at the first of a series."""
        return np.where(self.continues, self.values - np.roll(self.values, 1), 0.0)

    def increases(self, bucket: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The increase since the reading before, and the time that it took.

        A counter that has fallen has restarted from zero. Both figures are zero for a series'
        first reading, and after a long gap, whose average says little about the rate at its end.
        """
        elapsed = np.where(self.continues, self.times - np.roll(self.times, 1), 0).astype(float)
        if bucket is not None:
            before = np.roll(elapsed, 1)
            elapsed[(before > 0) & (elapsed > LONG_GAP * np.maximum(before, bucket))] = 0.0
        changes = self.changes
        return np.where(changes < 0, self.values, changes) * (elapsed > 0), elapsed
