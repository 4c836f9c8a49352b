"""Components drawn by Matplotlib, for `Model.plot`. Labels are never interpreted."""

from collections.abc import Sequence
from datetime import UTC

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mach_spark.models.curves import MOST_POINTS, Band, has_numbers, places_of
from mach_spark.tensor.layout import Axis
from mach_spark.words import short

RULE = "#d9dfe6"
BLUE = "#2563a8"
RED = "#c8372d"
_MOST_BARS = 8


def component_grid(modes: Sequence[tuple[Axis, bool, list[str], np.ndarray]]) -> Figure:
    """A column for each mode and a row for each component.

    A mode comes with whether to draw it as a curve, and its components' names and columns.
    """
    from matplotlib import pyplot

    count, widths = max(len(names) for _, _, names, _ in modes), [1 + mode[1] for mode in modes]
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 8}):
        size = (1 + 2.1 * sum(widths), 0.5 + 1.4 * count)
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(count, len(modes), width_ratios=widths)
        for place, (axis, is_curve, names, columns) in enumerate(modes):
            for row, (name, column) in enumerate(zip(names, columns.T, strict=True)):
                axes = figure.add_subplot(grid[row, place])
                axes.set_title(f"{short(axis.name)}: {short(name)}", loc="left")
                axes.spines[["top", "right"]].set_visible(False)
                if is_curve:
                    places, texts = places_of(axis)
                    _curve(axes, places, column)
                    _mark_times(axes, places, texts, 5)
                else:
                    _bars(axes, axis, column)
    return figure


def _bars(axes: Axes, axis: Axis, column: np.ndarray) -> None:
    """The labels that weigh most, largest on top. A few numbers keep their order."""
    if has_numbers(axis) and axis.size <= _MOST_BARS:
        rows = np.arange(axis.size)[::-1]
    else:
        rows = np.argsort(-np.abs(column), kind="stable")[:_MOST_BARS][::-1]
    axes.barh(range(len(rows)), column[rows], color=np.where(column[rows] < 0, RED, BLUE))
    axes.set_yticks(range(len(rows)), [short(label, 20) for label in axis.text(rows)])


def _curve(axes: Axes, places: np.ndarray, values: np.ndarray) -> None:
    if len(places) <= MOST_POINTS:
        axes.plot(places, values, color=BLUE, marker="." if len(places) < 50 else "")
    else:
        band = Band.of(places, values)
        axes.fill_between(band.places, band.low, band.high, color=BLUE, alpha=0.3, linewidth=0)
        axes.plot(band.places, band.mean, color=BLUE, linewidth=0.8)
    axes.margins(x=0)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(3))
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.grid(axis="x", color=RULE, linewidth=0.5)


def _mark_times(axes: Axes, places: np.ndarray, names: np.ndarray | None, most: int) -> None:
    """Label the x axis, whose `places` are dates, numbers, or positions among `names`."""
    if places.dtype.kind == "M":
        locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=max(most, 7))
        formatter = dates.ConciseDateFormatter(locator, UTC)
        formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%b %d"
        formatter.offset_formats = ["", "", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(formatter)
    elif names is not None:
        ticks = np.unique(np.linspace(0, len(names) - 1, most // 2 + 1).round().astype(int))
        axes.set_xticks(ticks, [short(name, 16) for name in names[ticks]])
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=places.dtype.kind != "f"))
