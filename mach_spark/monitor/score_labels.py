"""From the numbers of groups, members and steps to their labels."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.monitor.detector.tiles import TileScores
from mach_spark.monitor.results import Incident
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis

COLUMNS = ("score", "alert", "culprits")


@dataclass(frozen=True)
class ScoreLabels:
    series: tuple[Axis, ...]
    time: Axis | None  # of the scored data, if scores are taken per step
    axes: tuple[int, ...]  # of the series, that groups run over
    per: tuple[str, ...]

    @property
    def rest(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.series)) if axis not in self.axes)

    def indices(self, axes: tuple[int, ...], numbers: np.ndarray) -> dict[int, np.ndarray]:
        shape = [self.series[axis].size for axis in axes]
        return dict(zip(axes, np.unravel_index(numbers, shape) if axes else (), strict=True))

    def members(self, numbers: np.ndarray) -> pa.Array:
        """The labels of all modes outside a group, such as a metric's name."""
        distinct, inverse = np.unique(numbers, return_inverse=True)
        parts = [self.series[a].text(i) for a, i in self.indices(self.rest, distinct).items()]
        names = ["/".join(labels) for labels in zip(*parts, strict=True)]
        return pa.array(names, pa.string()).take(to_arrow(inverse))

    def schema(self) -> pa.Schema:
        axes = {axis.name: axis for axis in (*self.series, self.time) if axis}
        labels = [(name, to_arrow(axes[name].at()).type) for name in self.per]
        kinds = (pa.float64(), pa.bool_(), pa.list_(pa.string()))
        return pa.schema([*labels, *zip(COLUMNS, kinds, strict=True)])

    def rows(self, scored: TileScores, threshold: float) -> pa.Table:
        step, group = np.nonzero(~np.isnan(scored.scores))
        columns = {}
        for axis, index in self.indices(self.axes, group).items():
            columns[self.series[axis].name] = to_arrow(self.series[axis].at()).take(to_arrow(index))
        if self.time is not None:
            columns[self.time.name] = to_arrow(self.time.at(scored.start + step))
        scores, culprits = scored.scores[step, group], scored.culprits[step, group]
        named = (culprits >= 0) & bool(self.rest)
        offsets = np.r_[0, named.sum(axis=1).cumsum()].astype(np.int32)
        lists = pa.ListArray.from_arrays(to_arrow(offsets), self.members(culprits[named]))
        arrays = [
            *(columns[name] for name in self.per),
            to_arrow(scores),
            to_arrow(scores > threshold),
            lists,
        ]
        return pa.Table.from_arrays(arrays, [*self.per, *COLUMNS])

    def incident(self, run: np.void) -> Incident:
        index = self.indices(self.axes, np.array([run["group"]]))
        labels = {self.series[a].name: self.series[a].text(i)[0] for a, i in index.items()}
        span = np.array([run["first"], run["last"]])
        start, end = (None, None) if self.time is None else self.time.text(span)
        culprits = run["culprits"][(run["culprits"] >= 0) & bool(self.rest)]
        names = tuple(self.members(culprits).to_pylist())
        return Incident(labels, start, end, int(span[1] - span[0]) + 1, float(run["peak"]), names)

    def worst_series(self, run: np.void) -> tuple[int, ...]:
        index = self.indices(self.axes, np.array([run["group"]]))
        index |= self.indices(self.rest, run["culprits"][:1].clip(min=0))
        return tuple(int(index[axis][0]) for axis in range(len(self.series)))
