"""Data as the detector sees it: steps, hosts, and the series of each host.

The host is the first mode that is neither time nor "metric". Its series are all combinations of
the remaining modes, numbered in C order.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.monitor.detector.arrays import Arrays, array
from mach_spark.options.table import METRIC
from mach_spark.tensor.accumulator import with_nans
from mach_spark.tensor.blocks import Block, concatenate
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.layout import Axis, Layout


@dataclass(eq=False)
class ValueList(Arrays):
    """A list of values."""

    step: np.ndarray = array("rows", 0, np.int64)
    host: np.ndarray = array("rows", 0, np.int32)
    series: np.ndarray = array("rows", 0, np.int64)  # within the host
    value: np.ndarray = array("rows", 0, np.float64)


@dataclass(frozen=True)
class Roles:
    """Which mode of a tensor is which."""

    shape: Shape
    time: int
    host: int | None  # None if there is only one, as in metric x time

    @classmethod
    def of(cls, layout: Layout) -> Roles:
        time = layout.time_mode
        others = (mode for mode, name in enumerate(layout.names) if mode != time and name != METRIC)
        return cls(layout.shape, time, next(others, None))

    @property
    def inner(self) -> tuple[int, ...]:
        """The modes that tell one host's series apart."""
        return tuple(mode for mode in range(len(self.shape)) if mode not in (self.time, self.host))

    @property
    def hosts(self) -> int:
        return 1 if self.host is None else self.shape[self.host]

    @property
    def series(self) -> int:
        return math.prod(self.shape[mode] for mode in self.inner)

    def arranged(self, array: np.ndarray) -> np.ndarray:
        """An array of the tensor's order as (steps, hosts, series)."""
        outer = [self.time] if self.host is None else [self.time, self.host]
        hosts = 1 if self.host is None else array.shape[self.host]
        series = math.prod(array.shape[mode] for mode in self.inner)
        return array.transpose(*outer, *self.inner).reshape(array.shape[self.time], hosts, series)

    def series_at(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The numbers of the series on the grid of one index array for each mode."""
        numbers = np.zeros(1, np.int64)
        for mode in self.inner:
            numbers = (numbers[:, None] * self.shape[mode] + positions[mode]).ravel()
        return numbers

    def indices(self, hosts: np.ndarray, series: np.ndarray) -> dict[int, np.ndarray]:
        """The index in each mode but time."""
        lengths = [self.shape[mode] for mode in self.inner]
        inner = np.unravel_index(series, lengths) if lengths else ()
        found = dict(zip(self.inner, inner, strict=True))
        return found if self.host is None else found | {self.host: hosts}


@dataclass(frozen=True)
class Placement:
    """Where a window of data lies in the model: for each of its indices, the model's index.

    In time these are ascending steps, which may lie before or after the model's own.
    """

    roles: Roles  # with the model's shape
    positions: Sequence[np.ndarray]
    first: int = 0  # the window's first index in time that counts
    # If the window's blocks have other hosts too, the mask of the window's among them.
    chosen: np.ndarray | None = None

    @property
    def steps(self) -> np.ndarray:
        return self.positions[self.roles.time][self.first :]

    @property
    def hosts(self) -> np.ndarray:
        host = self.roles.host
        return np.zeros(1, np.int64) if host is None else self.positions[host]

    def with_positions(self, mode: int, positions: np.ndarray) -> Placement:
        own = [positions if other == mode else kept for other, kept in enumerate(self.positions)]
        return replace(self, positions=own)

    def of_series(
        self, series: np.ndarray, blocks: Sequence[Block]
    ) -> tuple[Placement, list[Block]]:
        """Return the placement and the blocks for a model that has only some ascending series."""
        [mode] = self.roles.inner
        wanted = np.flatnonzero(np.isin(self.positions[mode], series))
        shape = (*self.roles.shape[:mode], len(series), *self.roles.shape[mode + 1 :])
        placement = self.with_positions(mode, np.searchsorted(series, self.positions[mode][wanted]))
        parts = [part for block in blocks for part in block.take(mode, wanted)]
        return replace(placement, roles=replace(self.roles, shape=shape)), parts

    def host_edges(self, cuts: np.ndarray) -> np.ndarray:
        """Return the indices at which blocks are split, for cuts between the window's hosts."""
        if self.chosen is None:
            return cuts
        return np.r_[0, np.flatnonzero(self.chosen)[1:], len(self.chosen)][cuts]

    def grids(
        self, blocks: Sequence[Block], hosts: tuple[int, int], cuts: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield (steps, hosts, series) with NaN in absent cells, for a range of the window's hosts.

        There is an array for the steps between each two `cuts`, which run from 0 to their count.
        """
        roles = self.roles
        box = [(0, len(positions)) for positions in self.positions]
        low, high = self.host_edges(np.array(hosts)).tolist()
        if roles.host is not None:
            box[roles.host] = low, high
        edges = np.union1d(0, self.first + cuts)  # A dense block may have absent cells before it.
        parts = defaultdict(list)
        for block in blocks:
            for number, part in block.split(roles.time, edges):
                parts[edges[number]].append(part)
        series = roles.series_at(self.positions)
        complete = np.array_equal(series, np.arange(roles.series))
        for start, stop in pairwise((self.first + cuts).tolist()):
            box[roles.time] = start, stop
            given = roles.arranged(with_nans(parts.pop(start, []), tuple(box)))
            if self.chosen is not None:
                given = given.compress(self.chosen[low:high], 1)
            if complete:
                yield np.ascontiguousarray(given, np.float64)
            else:
                values = np.full((*given.shape[:2], roles.series), np.nan)
                values[..., series] = given
                yield values

    def cells(self, blocks: Sequence[Block], first_host: int = 0) -> ValueList:
        """The entries, with hosts numbered as in the window, less `first_host`."""
        assert self.chosen is None
        if not blocks:
            return ValueList.blank({"rows": 0})
        roles, entries = self.roles, concatenate(blocks)
        series = np.zeros(entries.count, np.int64)
        for mode in roles.inner:
            series = series * roles.shape[mode] + self.positions[mode][entries.index[mode]]
        host = 0 * series if roles.host is None else entries.index[roles.host] - first_host
        step = self.positions[roles.time][entries.index[roles.time]]
        return ValueList(step, host.astype(np.int32), series, entries.values)


@dataclass(frozen=True)
class Observations:
    """A window of data in its own units, and where it lies among the detector's hosts and steps."""

    tensor: Tensor
    placement: Placement
    host_axis: Axis | None  # of all the detector's hosts
    lead: int = 0  # the last steps, which only hosts with a fast clock have reached
    awaited_before: bool = False  # whether hosts were awaited since the detector's last step

    @property
    def now(self) -> int:
        """The last step at which every host is awaited."""
        return int(self.steps[-1]) - self.lead

    @property
    def steps(self) -> np.ndarray:
        return self.placement.steps

    def between(self, start: int, stop: int) -> Observations:
        """Return the part from one place in `steps` until before another."""
        if stop - start == len(self.steps):
            return self
        time = self.placement.roles.time
        tensor = self.tensor.take(time, self.placement.first + np.arange(start, stop))
        placement = replace(self.placement.with_positions(time, self.steps[start:stop]), first=0)
        lead = max(0, self.lead - (len(self.steps) - stop))
        return replace(self, tensor=tensor, placement=placement, lead=lead)

    def of_hosts(self, columns: np.ndarray) -> Observations:
        """Return the part at some ascending places in `placement.hosts`."""
        mode = self.placement.roles.host
        if mode is None:
            return self
        placement = self.placement.with_positions(mode, self.placement.hosts[columns])
        return replace(self, tensor=self.tensor.take(mode, columns), placement=placement)

    def later_by(self, steps: int) -> Observations:
        """Return the same data with higher step numbers."""
        time = self.placement.roles.time
        moved = self.placement.with_positions(time, self.placement.positions[time] + steps)
        return replace(self, placement=moved)


def counts_rows(layout: Layout) -> bool:
    """Return whether values are counts of rows, so that an absent cell is a zero."""
    return bool(layout.table.get("count"))


def first_index(tensor: Tensor, time: int) -> int:
    """Return the first step with data. Index columns may start far from 0."""
    length = tensor.shape[time]
    firsts = tensor.blocks.map(lambda block: block.entries().index[time].min(initial=length))
    return int(min(firsts.collect()))


def steps_after(known: Axis, window: Axis) -> np.ndarray:
    """The step of each of a window's times, counted from the model's first.

    Times that can't be placed among the model's count as lying before all of them.
    """
    if window.labels is None:
        return np.arange(window.size)
    if known.grid is not None and window.grid == known.grid:
        first, own = (known.grid.numbers(axis.at().view(np.int64)) for axis in (known, window))
        return own - first[0]
    steps, labels, last = known.find(window.labels), window.labels, known.at(slice(-1, None))
    if labels.dtype.kind == last.dtype.kind or {labels.dtype.kind, last.dtype.kind} <= set("iuf"):
        later = labels > last
        steps[later] = known.size + np.arange(np.count_nonzero(later))
    placed = steps[0] >= 0 and (np.diff(steps) > 0).all()
    return steps if placed else np.arange(-window.size, 0)


def stabilized(counts: np.ndarray) -> np.ndarray:
    """Anscombe's transform, less its value at 0: Poisson counts get a deviation of about 1."""
    return 2 * (np.sqrt(np.abs(counts) + 3 / 8) - np.sqrt(3 / 8))


def as_counts(values: np.ndarray) -> np.ndarray:
    """The inverse of `stabilized`."""
    return np.square(np.maximum(values, 0) / 2 + np.sqrt(3 / 8)) - 3 / 8
