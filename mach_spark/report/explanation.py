"""The page of `explain`: the first hosts and series, with plots around the range."""

from dataclasses import replace

import numpy as np
from markupsafe import Markup

from mach_spark import __version__, words
from mach_spark.causes.excerpts import Excerpts
from mach_spark.causes.ranking import Ranking
from mach_spark.causes.rows import RankedRow, changed_rows
from mach_spark.monitor.detector.window import Roles
from mach_spark.report.charts import (
    HALF_WIDTH,
    figure,
    series_plot,
)
from mach_spark.report.templating import template
from mach_spark.report.ticks import step_ticks
from mach_spark.storage.location import Location
from mach_spark.storage.output import published
from mach_spark.tensor.layout import Axis, Layout

MOST_PLOTS = 12
_MOST_HOSTS = 10
_MOST_SERIES = 50
_HEIGHT = 170
_SIGNATURE = b'<meta name="generator" content="mach-spark explain">'  # near the template's top


def is_explanation(file: Location) -> bool:
    """Return whether a file exists and is a page of this kind."""
    file = published(file)
    is_file = file.local.is_file() if file.local else file.exists() and not file.is_dir()
    return is_file and _SIGNATURE in file.read_bytes(512)


def render_explanation(
    ranking: Ranking, excerpts: Excerpts, layout: Layout, target: range, notes: tuple[str, ...]
) -> str:
    """Return the page. `excerpts` are those of the ranking's first series."""
    clock = layout.time_axis
    host = Roles.of(layout).host
    modes = tuple(axis.name for axis in layout.series_axes)
    series = changed_rows(ranking.series, modes, _MOST_SERIES)
    plots = [
        (row, _plot(row, excerpts, number, clock, target))
        for number, row in enumerate(series[:MOST_PLOTS])
    ]
    return template("explanation.html").render(
        version=__version__,
        ends=clock.text(np.array([target[0], target[-1]])),
        zone=" UTC" if clock.is_time and clock.zone is None else "",  # A zone's times have offsets.
        length=words.duration(len(target), clock.step),
        modes=modes,
        host_mode=None if host is None else layout.names[host],
        notes=notes,
        host_count=len(ranking.hosts),
        series_count=len(ranking.series),
        hosts=changed_rows(ranking.hosts, modes, _MOST_HOSTS),
        series=series,
        plots=plots,
    )


def _plot(row: RankedRow, excerpts: Excerpts, number: int, clock: Axis, target: range) -> Markup:
    """Draw one of the excerpts, with its usual value and the range shaded."""
    names = clock.at() if clock.at(slice(1)).dtype == object else None
    steps = np.r_[excerpts.steps, target[0], target[-1]]
    places = steps if names is not None else clock.shown(steps)
    half_step = (places.max() - places.min()) / (2 * max(1, np.ptp(steps)))
    start = places.min() - half_step
    end = places.max() + half_step
    shade = np.array([places[-2] - half_step, places[-1] + half_step])
    places = places[:-2]

    lowest = excerpts.lowest[number]
    highest = excerpts.highest[number]
    values = np.r_[lowest, highest, row.usual]
    plot, y_ticks = series_plot((start, end), values, _HEIGHT, 5)
    plot.shade(shade, "incident")
    plot.line(np.array([start, end]), np.full(2, row.usual), "expected")
    plot.line(places.repeat(2), np.column_stack([lowest, highest]).ravel(), "actual")
    neighbours = np.pad(np.isfinite(highest), 1)
    is_alone = ~neighbours[:-2] & ~neighbours[2:]  # A line would not show these.
    plot.dots(places[is_alone], highest[is_alone], 1.5, "readings")
    plot.y_labels(y_ticks)
    if names is None:
        plot.x_axis(step_ticks(start, end, None, 7, whole=places.dtype.kind in "iu"))
    else:
        ticks = step_ticks(start, end, names[places], 7, whole=True)
        plot.x_axis(replace(ticks, places=places[ticks.places]))
    return figure(HALF_WIDTH, _HEIGHT, [plot])
