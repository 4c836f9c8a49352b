"""From a table and a range of time to the hosts and series that changed in it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mach_spark import words
from mach_spark.causes.bounds import find_steps, parse_times
from mach_spark.causes.excerpts import fetch_excerpts
from mach_spark.causes.periods import choose_periods
from mach_spark.causes.ranking import find_host, rank
from mach_spark.causes.reading import open_series
from mach_spark.causes.rows import changed_rows
from mach_spark.causes.series import compare_series
from mach_spark.engine.progress import step
from mach_spark.models.views import html_view
from mach_spark.monitor.entries import entries_by_step
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.server import ServerOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.prometheus.names import HOST_LABEL
from mach_spark.readers.prometheus.server import ServerQuery, as_input
from mach_spark.readers.times.rules import TimeRules
from mach_spark.report.explanation import MOST_PLOTS, is_explanation, render_explanation
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import check_output, publishing

Moment = str | date | np.datetime64 | float
_SHOWN = 5  # rows, in a repr


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """The hosts and the series of a table, by how much they changed in a range of time.

    Both tables have a column for each mode under its name, and then these:

    score   about 1 or less for a change that is typical of the series
    kind    "change", "zero", "silent", "new" or "none"
    value   the mean in the range, in the data's units
    before  the mean just before the range
    usual   the median at other times
    reason  all that in words

    The time is the step at which the series was furthest from before. A host's row is that of its
    first series, with the host's own score.
    """

    hosts: pd.DataFrame  # empty if the table has only metrics
    series: pd.DataFrame
    modes: tuple[str, ...]  # that name a series
    start: str  # the range's first step
    end: str  # and its last
    steps: int
    chosen: dict[str, Any]  # the table options that were guessed, as they could be given
    notes: tuple[str, ...]
    output: str | None = None  # the path of the HTML file

    @property
    def period(self) -> str:
        """The range in words. Times in a zone have their offset, and others are in UTC."""
        is_utc = any(map(pd.api.types.is_datetime64_dtype, self.series.dtypes))
        return f"{self.start} to {self.end}{' UTC' if is_utc else ''}"

    def __repr__(self) -> str:
        rows = changed_rows(self._leading(), self.modes, _SHOWN)
        lines = [f"  {row.rounded_score:>6}  {row.name}: {row.reason}" for row in rows]
        lines += [f"Note: {note}." for note in self.notes]
        return "\n".join(map(words.printable, [self._heading(), *lines]))

    def _repr_html_(self) -> str:
        rows = changed_rows(self._leading(), self.modes, 2 * _SHOWN)
        cells = [[*row.labels.values(), row.rounded_score, row.reason] for row in rows]
        return html_view(self._heading(), [[*self.modes, "score", "reason"], *cells], self.notes)

    def _heading(self) -> str:
        return f"Explanation of {len(self.series):,} series from {self.period}"

    def _leading(self) -> pd.DataFrame:
        return self.hosts if len(self.hosts) > 1 else self.series


@documented
def explain(
    data: Any,
    *,
    start: Moment,
    end: Moment,
    host: str | int | None = None,
    output: PathLike | None = None,
    query: str | Iterable[str] | None = None,
    since: str | timedelta | None = None,
    **options: Unpack[JobKeywords],
) -> Explanation:
    """Rank the hosts and the series that changed in a range of time, most changed first.

    No model is needed. Table options that are not given are guessed, as for `detect`.

    Parameters
    ----------
    data
        As for `detect`. It should hold some time before the range, to show what is usual.
    start
        The range's first time, or its first step where the table counts steps. A time without an
        offset is in `time_zone`.
    end
        The range's last time or step, which is included. A date includes all of its day.
    host
        Keep only this host's series.
    output
        An HTML file to write, with plots of the first series. It replaces an earlier one.
    query
        PromQL, or a list of queries, if `data` is the URL of a Prometheus server.
    since
        How long before the range to read from a server. Default: "3d".

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(50, 1, (3, 2, 200))
    >>> values[1, 0, 150:160] += 40
    >>> labels = {"host": ["db", "web", "cache"], "metric": ["cpu", "memory"]}
    >>> found = mach_spark.explain(
    ...     values, start=150, end=159, modes="host,metric,step", labels=labels
    ... )
    >>> found.series.loc[0, ["host", "metric", "kind"]].tolist()
    ['web', 'cpu', 'change']
    """
    run = from_keywords(RunOptions, options)
    data = as_input(data, from_keywords(ServerOptions, {"query": query, "since": since}))
    if isinstance(data, ServerQuery):
        given = {name: value for name, value in options.items() if value is not None}
        rules = TimeRules.of(from_keywords(TableOptions, {"host_label": HOST_LABEL, **given}))
        data = replace(data, period=parse_times(start, end, rules))
    with start_runtime(run, data, output) as runtime:
        page_file = None if output is None else runtime.locate(output)
        overwrite = run.overwrite or (page_file is not None and is_explanation(page_file))
        if page_file is not None:
            check_output(page_file, overwrite=overwrite)

        with open_series(runtime, data, options) as table:
            layout = table.layout
            clock = layout.time_axis
            target = find_steps(layout, table.options, start, end)
            host_index = None if host is None else find_host(layout, host)
            with step("comparing the range with other times"):
                filled = np.flatnonzero(entries_by_step(table.tensor, layout.time_mode))
                if table.absent_is_zero:
                    filled = np.arange(filled[0], filled[-1] + 1)
                periods = choose_periods(clock, target, filled)
                ranking = rank(compare_series(table, periods), layout, host_index)
            first, last = clock.text(np.array([target[0], target[-1]]))
            found = Explanation(
                hosts=ranking.hosts,
                series=ranking.series,
                modes=tuple(axis.name for axis in layout.series_axes),
                start=first,
                end=last,
                steps=len(target),
                chosen=table.chosen,
                notes=table.notes + periods.notes + ranking.notes,
            )
            if page_file is None:
                return found
            with step("drawing the first series"):
                excerpts = fetch_excerpts(table, ranking.numbers[:MOST_PLOTS], target)
                page = render_explanation(ranking, excerpts, layout, target, found.notes)

        with publishing(page_file, overwrite=overwrite) as partial:
            partial.write_bytes(page.encode())
        return replace(found, output=str(page_file))
