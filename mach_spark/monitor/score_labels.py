"""From the numbers of steps, hosts and series to their labels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.models.baseline import NEVER, AlertRuns
from mach_spark.monitor.detector.findings import FLEET, Excerpt, ScoreRows
from mach_spark.monitor.detector.judging import LULL
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.incidents import Group
from mach_spark.monitor.results import EVERY, Incident, Silence, Trace
from mach_spark.monitor.silence import Gaps
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis

COLUMNS = ("score", "alert", "culprits")
_MOST_LISTED = 1000


@dataclass(frozen=True)
class ScoreLabels:
    axes: tuple[Axis, ...]  # the model's
    roles: Roles
    per: tuple[int, ...]
    clock: Axis  # the scored data's times
    steps: np.ndarray  # of those times

    @property
    def rest(self) -> list[int]:
        """The modes that culprits are named by."""
        return [m for m in range(len(self.axes)) if m not in (*self.per, self.roles.time)]

    def times(self, steps: np.ndarray) -> list[str]:
        """A step that neither the data nor the model has is named by the data's next."""
        known, places = self.axes[self.roles.time], np.searchsorted(self.steps, steps)
        places = places.clip(max=len(self.steps) - 1)
        earlier = (self.steps[places] != steps) & (steps >= 0) & (steps < known.size)
        texts = np.array(self.clock.text(places), object)
        texts[earlier] = known.text(steps[earlier])
        return texts.tolist()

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
        index, columns = self.roles.indices(rows.host, rows.culprits[:, 0].clip(0)), []
        for mode in self.per:
            if mode == self.roles.time:
                axis, own = self.clock, np.searchsorted(self.steps, rows.step)
            else:
                axis, own = self.axes[mode], index[mode]
            columns.append(to_arrow(axis.at()).take(to_arrow(own)))
        scores = rows.score.astype(float)
        arrays = [*columns, to_arrow(scores), to_arrow(scores > threshold), self._culprits(rows)]
        return pa.Table.from_arrays(arrays, schema=self.schema())

    def _culprits(self, rows: ScoreRows) -> pa.Array:
        named = (rows.culprits >= 0) & bool(self.rest)
        keys, series = rows.culprits.take(np.flatnonzero(named)), self.roles.series
        counts = sum(named.T, np.zeros(len(named), np.int32))  # NumPy is slow along a short axis.
        if self.roles.host in self.rest:
            keys = keys + series * np.repeat(rows.host.astype(np.int64), counts)
        if (most := int(keys.max(initial=0))) < len(keys):  # Naming them all is then quicker.
            distinct, inverse = np.arange(most + 1), keys
        else:
            distinct, inverse = np.unique(keys, return_inverse=True)
        names = to_arrow(np.array(self.names(self.rest, *np.divmod(distinct, series)), object))
        ends = np.r_[0, counts.cumsum()].astype(np.int32)
        return pa.ListArray.from_arrays(to_arrow(ends), names.take(to_arrow(inverse)))

    def incident(self, runs: AlertRuns, group: Group) -> Incident:
        roles, own = self.roles, group.runs
        hosts = np.array(list(dict.fromkeys(h for h in runs.host[own].tolist() if h != FLEET)), int)
        worst = hosts[:1] if len(hosts) else np.zeros(1, int)
        index = roles.indices(worst, np.r_[group.culprits, 0][:1])
        labels = {
            self.axes[mode].name: self.axes[mode].text(index[mode])[0]
            for mode in self.per
            if mode != roles.time
        }
        if group.fleet_wide and roles.host is not None and roles.host in self.per:
            labels[self.axes[roles.host].name] = EVERY
        modes = [mode for mode in self.rest if not (group.fleet_wide and mode == roles.host)]
        culprits = self.names(modes, worst.repeat(len(group.culprits)), group.culprits)
        first, last = int(runs.first[own].min()), int(runs.last[own].max())
        start, end = self.times(np.array([first, last]))
        accepted = runs.accepted[own] > 0
        ongoing = (~accepted & (runs.last[own] >= self.steps[-1] - LULL)).any()
        return Incident(
            labels=labels,
            start=start,
            end=end,
            steps=last - first + 1,
            peak=float(runs.peak[own].max()),
            culprits=tuple(dict.fromkeys(culprits)),
            hosts=() if roles.host is None else tuple(self.axes[roles.host].text(hosts)),
            fleet_wide=group.fleet_wide,
            status="open" if ongoing else "new normal" if accepted.any() else "closed",
            first_step=first,
        )

    def trace(
        self, runs: AlertRuns, group: Group, excerpts: Mapping[tuple[int, int], Excerpt]
    ) -> Trace | None:
        host, peak = int(runs.host[group.runs[0]]), int(runs.peak_step[group.runs[0]])
        if (excerpt := excerpts.get((host, peak))) is None:
            return None
        [name] = self.series_names(np.array([host]), np.array([excerpt.series]))
        actual = [None if np.isnan(value) else value for value in excerpt.actual.tolist()]
        return Trace(name, self.times(excerpt.steps), actual, excerpt.expected.tolist())

    def series_names(self, hosts: np.ndarray, series: np.ndarray) -> list[str]:
        """Such as "web-1/cpu", or just "web-1" for the series -1."""
        modes, host = [m for m in range(len(self.axes)) if m != self.roles.time], self.roles.host
        whole = self.axes[host].text(hosts) if host is not None else [EVERY] * len(hosts)
        names = zip(series, whole, self.names(modes, hosts, series.clip(0)), strict=True)
        return [own if number < 0 else full for number, own, full in names]

    def too_new(self, young: np.ndarray, judged: np.ndarray) -> tuple[str, ...]:
        """A host stands for its young series if it has none that is `judged`."""
        whole = young.any(axis=1) & ~judged & (self.roles.host is not None)
        host, column = np.nonzero(np.column_stack([whole, young & ~whole[:, None]]))
        return tuple(self.series_names(host[:_MOST_LISTED], column[:_MOST_LISTED] - 1))

    def silences(self, gaps: Gaps) -> tuple[Silence, ...]:
        """Whole hosts come first."""
        order = np.lexsort((gaps.since, gaps.series, gaps.host, gaps.series >= 0))
        gaps, roles = gaps.take("n", order[:_MOST_LISTED]), self.roles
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
