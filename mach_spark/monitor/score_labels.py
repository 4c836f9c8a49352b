"""From the numbers of steps, hosts and series to their labels."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.findings import Gaps, ScoreRows
from mach_spark.monitor.detector.window import Roles, ValueList
from mach_spark.monitor.results import EVERY, MOST_LISTED, Silence
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.groups import numbered
from mach_spark.tensor.layout import TIME, Axis

COLUMNS = ("score", "alert", "culprits")


@dataclass(frozen=True)
class ScoreLabels:
    """Names the detector's hosts, series and steps."""

    axes: tuple[Axis, ...]  # the model's
    roles: Roles
    per: tuple[int, ...]
    clock: Axis  # the scored data's times
    steps: np.ndarray  # of those times, as the detector numbers them
    offset: int  # the detector's number of the model's first step
    lead: int = 0  # the last steps, which only hosts with a fast clock have reached

    @property
    def rest(self) -> list[int]:
        """The modes that culprits are named by."""
        return [m for m in range(len(self.axes)) if m not in (*self.per, self.roles.time)]

    def times(self, steps: np.ndarray) -> list[str]:
        """Return the labels of some steps. Off a time grid, the nearest names an unknown one."""
        known = self.axes[self.roles.time]
        places = np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)
        texts = np.array(self.clock.text(places), object)
        index = steps - self.offset
        earlier = (self.steps[places] != steps) & (steps != NEVER) & (index < known.size)
        if known.grid is None:
            texts[earlier] = known.text(index[earlier].clip(0))
        else:  # The step may have expired from the model.
            first = known.grid.numbers(known.at(slice(1)).view(np.int64))
            starts = known.grid.starts(first + index[earlier])
            texts[earlier] = known.with_labels(starts.view(TIME)).text()
        return texts.tolist()

    @property
    def first_named(self) -> int:
        """The first step that has a label. On a time grid, all have one."""
        if self.axes[self.roles.time].grid is not None:
            return NEVER
        return min(self.offset, int(self.steps[0]))

    def time_labels(self, steps: np.ndarray) -> np.ndarray:
        """Like `times`, but return the labels themselves: times in UTC, numbers or text."""
        known = self.axes[self.roles.time]
        index = steps - self.offset
        places = np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)
        given = self.clock.at(places)
        if known.grid is not None:
            first = known.grid.numbers(known.at(slice(1)).view(np.int64))
            earlier = known.grid.starts(first + index).view(TIME)
        elif known.labels is None:
            earlier = known.at(index)
        elif (known.at(slice(1)).dtype.kind in "iuf") == (given.dtype.kind in "iuf"):
            earlier = known.at(index.clip(0, known.size - 1))
        else:
            return given
        return np.where(self.steps[places] == steps, given, earlier)

    def names(self, modes: list[int], hosts: np.ndarray, series: np.ndarray) -> list[str]:
        """The labels in some modes, joined by slashes."""
        index = self.roles.indices(hosts, series)
        parts = [self.axes[mode].text(index[mode]) for mode in modes]
        return ["/".join(labels) for labels in zip(*parts, strict=True)]

    def schema(self) -> pa.Schema:
        axes = [self.clock if m == self.roles.time else self.axes[m] for m in self.per]
        labels = [(axis.name, to_arrow(axis.at()).type) for axis in axes]
        kinds = (pa.float64(), pa.bool_(), pa.list_(pa.string()))
        return pa.schema([*labels, *zip(COLUMNS, kinds, strict=True)])

    def table(self, rows: ScoreRows, threshold: float) -> pa.Table:
        return self.coded_table(rows, threshold).cast(self.schema())

    def coded_table(self, rows: ScoreRows, threshold: float) -> pa.Table:
        """Like `table`, but with dictionaries for text, which are quicker to make and to write."""
        scores = rows.score.astype(float)
        arrays = [self._labels(rows, mode) for mode in self.per]
        arrays += [to_arrow(scores), to_arrow(scores > threshold), self._culprits(rows)]
        names = [self.axes[mode].name for mode in self.per]
        return pa.Table.from_arrays(arrays, [*names, *COLUMNS])

    def _labels(self, rows: ScoreRows, mode: int) -> pa.Array:
        axis = self.axes[mode]
        if mode == self.roles.time:
            axis = self.clock
            index = self._clock_index(rows.step)
        elif mode == self.roles.host:
            index = rows.host
        else:
            index = self.roles.indices(rows.host, rows.culprits[:, 0].clip(0))[mode]
        if axis.at(slice(0)).dtype != object:
            return to_arrow(axis.at()).take(to_arrow(index))
        distinct, codes = numbered(index)
        return _coded_text(codes, axis.at(distinct))

    def _clock_index(self, steps: np.ndarray) -> np.ndarray:
        if len(steps) and (np.diff(self.steps) == 1).all():
            return steps - self.steps[0]
        return np.searchsorted(self.steps, steps)

    def _culprits(self, rows: ScoreRows) -> pa.Array:
        named = (rows.culprits >= 0) & bool(self.rest)
        keys = rows.culprits[named]
        series = self.roles.series
        counts = sum(named.T, np.zeros(len(named), np.int32))  # NumPy is slow along a short axis.
        if self.roles.host in self.rest:
            keys = keys + series * np.repeat(rows.host.astype(np.int64), counts)
        distinct, codes = numbered(keys)
        names = np.array(self.names(self.rest, *np.divmod(distinct, series)), object)
        ends = np.r_[0, counts.cumsum()].astype(np.int32)
        return pa.ListArray.from_arrays(to_arrow(ends), _coded_text(codes, names))

    def host_names(self, hosts: np.ndarray) -> list[str]:
        """Return the labels of some hosts. The fleet has "*", and so has a table's only host."""
        if self.roles.host is None:
            return [EVERY] * len(hosts)
        labels = self.axes[self.roles.host].text(hosts.clip(0))
        return [EVERY if host < 0 else label for host, label in zip(hosts, labels, strict=True)]

    def series_names(self, hosts: np.ndarray, series: np.ndarray) -> list[str]:
        """Such as "web-1/cpu", or just "web-1" for the series -1."""
        modes = [mode for mode in range(len(self.axes)) if mode != self.roles.time]
        full_names = self.names(modes, hosts, series.clip(0))
        names = zip(series, self.host_names(hosts), full_names, strict=True)
        return [host if number < 0 else full for number, host, full in names]

    def too_new(self, young: ValueList) -> tuple[tuple[str, ...], int]:
        """Return the names of the first of some hosts and series, and how many there are."""
        hosts, series = np.unique(np.stack([young.host, young.series]), axis=1)
        if self.roles.host is None and (series < 0).any():
            series = np.arange(self.roles.series)
            hosts = np.zeros_like(series)
        listed = np.flatnonzero((series < 0) | ~np.isin(hosts, hosts[series < 0]))
        first = listed[:MOST_LISTED]
        return tuple(self.series_names(hosts[first], series[first])), len(listed)

    def silences(self, gaps: Gaps, paged: np.ndarray) -> tuple[Silence, ...]:
        """Return the first of some gaps: whole hosts, the `paged` ones ahead, and the latest."""
        ordinary = ~np.isin(gaps.host, paged)
        order = np.lexsort((gaps.series, gaps.host, -gaps.since, ordinary, gaps.series >= 0))
        gaps = gaps.take(order[:MOST_LISTED])
        roles = self.roles
        series = "/".join(axis.name for mode, axis in enumerate(self.axes) if mode != roles.time)
        host = series if roles.host is None else self.axes[roles.host].name
        texts = (
            self.series_names(gaps.host, gaps.series),
            *map(self.times, (gaps.since, gaps.until)),
        )
        return tuple(
            Silence(host if number < 0 else series, label, since, None if step == NEVER else until)
            for number, step, label, since, until in zip(
                gaps.series, gaps.until, *texts, strict=True
            )
        )


def _coded_text(codes: np.ndarray, texts: np.ndarray) -> pa.Array:
    indices = to_arrow(codes.astype(np.int32))
    return pa.DictionaryArray.from_arrays(indices, to_arrow(texts), safe=False)
