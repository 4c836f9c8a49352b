"""The values that the report plots for an incident, and the table that stores them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from mach_spark.tensor.arrow import one_chunk, strings, to_arrow, to_numpy

MOST_CRITICAL_PLOTS = 500
MOST_OTHER_PLOTS = 20
_ENVELOPES = ("days", "close_up")
_ENVELOPE_ARRAYS = ("times", "low", "high")


@dataclass(frozen=True, eq=False)
class Envelope:
    """A series' lowest and highest value in equal stretches of time. NaN stands for none."""

    times: np.ndarray  # the label of each stretch's first step
    low: np.ndarray
    high: np.ndarray

    def filled_from(self, earlier: Envelope) -> Envelope:
        """Return the envelope with what an earlier one knows of the same times."""
        _, here, there = np.intersect1d(self.times, earlier.times, return_indices=True)
        low = self.low.copy()
        high = self.high.copy()
        low[here] = np.fmin(low[here], earlier.low[there])
        high[here] = np.fmax(high[here], earlier.high[there])
        return Envelope(self.times, low, high)


@dataclass(frozen=True, eq=False)
class IncidentPlot:
    """The series that an incident's reason speaks of, in the data's own units."""

    series: str
    span: np.ndarray  # the labels of the incident's first and last step
    levels: np.ndarray  # the reason's two figures: what was reached, and what is usual. Or NaN.
    held: bool  # whether those are a level that was kept up and its precedent
    days: Envelope  # from some days before it, by about the hour
    close_up: Envelope  # around its worst step, step by step

    def continuing(self, earlier: IncidentPlot | None) -> IncidentPlot:
        """Return the plot with the values that only an earlier window's plot still has."""
        if earlier is None or earlier.series != self.series:
            return self
        days = self.days.filled_from(earlier.days)
        return replace(self, days=days, close_up=self.close_up.filled_from(earlier.close_up))


def plots_table(plots: Mapping[str, IncidentPlot]) -> pa.Table:
    """Return a table with a row for each plot, of which there must be one. Keys are incidents."""
    columns = {
        "id": strings(*plots),
        "series": strings(*(plot.series for plot in plots.values())),
        "span": _list_column(plot.span for plot in plots.values()),
        "levels": _list_column(plot.levels for plot in plots.values()),
        "held": to_arrow(np.array([plot.held for plot in plots.values()])),
    }
    for part in _ENVELOPES:
        envelopes = [getattr(plot, part) for plot in plots.values()]
        for name in _ENVELOPE_ARRAYS:
            arrays = (getattr(envelope, name) for envelope in envelopes)
            columns[f"{part}_{name}"] = _list_column(arrays)
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def parse_plots(table: pa.Table) -> dict[str, IncidentPlot]:
    """The inverse of `plots_table`."""
    envelopes = (
        map(Envelope, *(_arrays(table[f"{part}_{name}"]) for name in _ENVELOPE_ARRAYS))
        for part in _ENVELOPES
    )
    series = table["series"].to_pylist()
    spans = _arrays(table["span"])
    levels = _arrays(table["levels"])
    plots = map(IncidentPlot, series, spans, levels, table["held"].to_pylist(), *envelopes)
    return dict(zip(table["id"].to_pylist(), plots, strict=True))


def _list_column(arrays: Iterable[np.ndarray]) -> pa.Array:
    rows = list(arrays)
    ends = np.cumsum([0, *map(len, rows)]).astype(np.int32)
    return pa.ListArray.from_arrays(to_arrow(ends), to_arrow(np.concatenate(rows)))


def _arrays(column: pa.ChunkedArray) -> list[np.ndarray]:
    lists = one_chunk(column)
    values = to_numpy(lists.values)
    return [values[start:stop] for start, stop in pairwise(to_numpy(lists.offsets).tolist())]
