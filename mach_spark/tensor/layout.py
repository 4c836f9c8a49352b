"""What a tensor's indices and values mean: labels, the time grid and scaling."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.counters import Readings
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.time_grid import DAY, SECOND, TimeGrid, wall_clock

TIME = "datetime64[ns]"
_YEAR = 366 * DAY

_TIME_WORDS = {"time", "times", "date", "dates", "datetime", "timestamp", "timestamps"}
_HINTS = {"t", "step", "epoch", "day", "hour"}
_JOINED = re.compile(r"^(time|date)|(time|date|timestamp|updated|update)$")  # as in eventtime
_NOT_TIMES = re.compile(
    r"(candi|vali|man|consoli|accommo|se)date|^update$|\b(up|down|run|life|over|mari)time"
    r"|time ?(out|zone)|timer"
)


@dataclass(frozen=True, eq=False)
class Axis:
    """One mode. Labels are ascending numbers, text (dtype object) or UTC datetime64[ns].

    A mode that the input gives as indices has no label array: its labels count from `base`.
    """

    name: str
    size: int
    labels: np.ndarray | None = None
    base: int = 0
    step: int | None = None  # nanoseconds between the labels of a time grid, on average
    months: int = 0  # in a step, if the grid is of calendar months
    zone: str | None = None  # that times are shown in, and that days start in

    @classmethod
    def of(cls, name: str, labels: np.ndarray, step: int | None = None) -> Axis:
        return cls(name, len(labels), labels, step=step)

    def with_labels(self, labels: np.ndarray) -> Axis:
        """This mode with other labels, on the same grid and in the same zone."""
        return replace(self, size=len(labels), labels=labels)

    @property
    def grid(self) -> TimeGrid | None:
        return None if self.step is None else TimeGrid(self.step, self.months, self.zone)

    @property
    def is_time(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind == "M"

    def at(self, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The labels of these indices."""
        if self.labels is not None:
            return self.labels[index]
        positions = np.arange(*index.indices(self.size)) if isinstance(index, slice) else index
        return positions.astype(np.int64) + self.base

    def shown(self, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Like `at`, but times are what a clock in the mode's zone shows."""
        labels = self.at(index)
        return wall_clock(labels.view(np.int64), self.zone).view(TIME) if self.zone else labels

    def text(self, index: np.ndarray | slice = slice(None)) -> list[str]:
        """The labels of these indices as people write them. Times in a zone have their offset."""
        labels = self.shown(index)
        if not self.is_time:
            return [str(label) for label in labels.tolist()]
        whole_seconds = not (labels.astype(np.int64) % SECOND).any()
        spelled = np.datetime_as_string(labels, unit="s" if whole_seconds else "auto")
        if self.zone:
            east = (labels - self.at(index)) // np.timedelta64(1, "m")
            offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in east]
            spelled = np.char.add(spelled, np.array(offsets, str))
        return [label.replace("T", " ") for label in spelled.tolist()]

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The index of each label, or -1. Text and numbers match when they are spelled alike."""
        own = self.at()
        if (own.dtype == object) != (labels.dtype == object):
            own, labels = own.astype(str), labels.astype(str)
        elif (own.dtype.kind == "M") != (labels.dtype.kind == "M"):
            return np.full(len(labels), -1)
        order = np.argsort(own, kind="stable")
        index = order[np.searchsorted(own[order], labels).clip(max=self.size - 1)]
        return np.where(own[index] == labels, index, -1)


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = (x - mean) / scale. Both arrays have length 1 in all modes but `modes`."""

    modes: tuple[int, ...]
    mean: np.ndarray
    scale: np.ndarray
    count: np.ndarray | None = None  # of the values behind each mean, where that is known
    varies: np.ndarray | None = None  # False where the scale is 1 for want of a deviation

    def apply(self, block: Block) -> Block:
        centred = block.values - block.look_up(self.mean)
        centred /= block.look_up(self.scale)
        return block.with_values(centred)

    def restore(self, block: Block) -> Block:
        return block.with_values(
            block.values * block.look_up(self.scale) + block.look_up(self.mean)
        )

    def undo(self, values: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
        """In the data's own units, the values on the grid of one index array for each mode."""
        own = self.at(indices)
        return values * own.scale + own.mean

    def at(self, indices: Sequence[np.ndarray]) -> Scaling:
        """The scaling of the grid of one index array for each mode."""
        grid = np.ix_(*(i if mode in self.modes else [0] for mode, i in enumerate(indices)))
        return Scaling(self.modes, self.mean[grid], self.scale[grid])


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is needed to read another table as this tensor was read, and to label results."""

    axes: tuple[Axis, ...]
    scaling: Scaling | None = None
    table: dict[str, Any] = field(default_factory=dict)  # the table options that were given
    # What was detected and not given, for later data that leaves it open.
    detected: dict[str, Any] = field(default_factory=dict)
    last_readings: Readings | None = None  # of the counters, for the first rates of later data
    stored_time_mode: int | None = None  # which a stored model's tables rely on

    def grown(self, axes: Sequence[Axis], window: Layout) -> Layout:
        """This layout after a later window. `axes` have the labels of both."""
        table = dict(self.table)
        wider = replace(self, axes=tuple(axes), table=table)
        if (metrics := table.get("metrics")) and set(metrics) <= set(self._metrics()):
            table["metrics"] = tuple(wider._metrics())  # Patterns find new columns by themselves.
        found = (own.readings_in(wider.series_axes) for own in (self, window))
        readings = [own for own in found if own is not None]
        last = Readings.joined(readings).latest() if readings else None
        return replace(wider, detected=self.detected | window.detected, last_readings=last)

    def between(self, start: int, stop: int) -> Layout:
        """Return the layout of the steps from `start` until before `stop`."""
        axes = list(self.axes)
        clock = self.time_axis
        if clock.labels is None and start == 0:
            axes[self.time_mode] = replace(clock, size=stop)
        else:
            axes[self.time_mode] = clock.with_labels(clock.at(slice(start, stop)))
        return replace(self, axes=tuple(axes))

    def _metrics(self) -> list[str]:
        return self.axes[self.mode("metric")].text()

    def readings_in(self, series_axes: Sequence[Axis]) -> Readings | None:
        """The last readings of the series that these axes have too, by their indices there."""
        if self.last_readings is None:
            return None
        pairs = zip(series_axes, self.series_axes, strict=True)
        return self.last_readings.renumbered([axis.find(own.at()) for axis, own in pairs])

    @property
    def time_axis(self) -> Axis:
        return self.axes[self.time_mode]

    @property
    def series_axes(self) -> tuple[Axis, ...]:
        """All modes but time."""
        return tuple(axis for mode, axis in enumerate(self.axes) if mode != self.time_mode)

    @property
    def series_count(self) -> int:
        """The number of combinations of the labels of all modes but time."""
        return math.prod(axis.size for axis in self.series_axes)

    @property
    def shape(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def mode(self, name: str) -> int:
        """The mode with this name. `time` also stands for the time mode, whatever its name."""
        folded = [own.casefold() for own in self.names]
        if name in self.names or name.casefold() in folded:
            return self.names.index(name) if name in self.names else folded.index(name.casefold())
        if name == "time" and self.has_steps:
            return self.time_mode
        raise InputError(f"there is no mode {name!r}; the modes are {', '.join(self.names)}")

    @property
    def is_of_prometheus(self) -> bool:
        """Whether the modes are Prometheus' hosts and series names, which hosts need not share."""
        return "host_label" in self.table

    @property
    def has_time(self) -> bool:
        """Whether a mode has timestamps, or a name like time."""
        return any(axis.is_time or named_like_time(axis.name) for axis in self.axes)

    @property
    def has_steps(self) -> bool:
        """Whether `time_mode` can stand for time: it is time, or has indices or numbers."""
        labels = self.axes[self.time_mode].labels
        return self.has_time or labels is None or labels.dtype != object

    @property
    def time_mode(self) -> int:
        """The time grid, or else the timestamps, a mode with a name like time, or the last."""
        if self.stored_time_mode is not None:
            return self.stored_time_mode
        return max(
            range(len(self.axes)),
            key=lambda mode: (
                self.axes[mode].step is not None,
                self.axes[mode].is_time,
                named_like_time(self.axes[mode].name),
                self.axes[mode].name != "metric",
                mode,
            ),
        )


def time_name(names: Sequence[str]) -> str | None:
    """The last of the names that say most plainly that they are of time, if any does."""
    best = max(reversed(names), key=_time_likeness, default="")
    return best if named_like_time(best) else None


def named_like_time(name: str) -> bool:
    return _time_likeness(name) > 0


def _time_likeness(name: str) -> int:
    """By whole words, so that "candidate" and "uptime" are no times."""
    found = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    plain = _NOT_TIMES.sub(" ", " ".join(found)).split()
    if set(plain) & _TIME_WORDS:
        return 3
    if any(map(_JOINED.search, plain)):
        return 2
    return int(name.lower() in _HINTS or found[-1:] in (["at"], ["ts"]))


def stray_limit(span: int, step: int) -> int:
    """How many steps a date may lie from others that span `span`, before it counts as a mistake."""
    return max(20 * span, 1000, _YEAR // step)
