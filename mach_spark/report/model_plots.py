"""Plots of a model's components. Their size in bytes does not grow with the modes' lengths."""

import numpy as np
from markupsafe import Markup

from mach_spark.models.curves import MOST_POINTS, Band, places_of
from mach_spark.report.charts import (
    FULL_WIDTH,
    GAP,
    HALF_WIDTH,
    LINE,
    Plot,
    Scale,
    colour_key,
    colour_key_width,
    figure,
    text_width,
)
from mach_spark.report.components import Components
from mach_spark.report.pixels import shaded
from mach_spark.report.ticks import Ticks, number_ticks, padded_range, step_range, step_ticks
from mach_spark.words import short

MOST_CURVES = 6
CLOSE_UP = 600
_CURVE_HEIGHT = 76
_MARKED_POINTS = 50  # A shorter curve has a dot at each point.
_SCALOGRAM_COLUMNS = 600
_AMPLITUDES = ("#ffffd9", "#c7e9b4", "#41b6c4", "#225ea8", "#081d58")  # ColorBrewer's YlGnBu
_NAMED_DOTS = 4
_SCATTER_HEIGHT = 320
_AGREEMENT_SIZE = 310
_FOOT = 2.2 * LINE  # the room under a plot for its labels and its title


def has_close_up(shown: Components) -> bool:
    axis = shown.axis
    return shown.is_time and axis.size > MOST_POINTS and axis.at(slice(0, 1)).dtype != object


def curves(shown: Components) -> Markup:
    """Draw components along their mode. A long time mode also gets a close-up of its end."""
    places, names = places_of(shown.axis)
    columns = shown.columns[:, :MOST_CURVES]
    titles = [short(name, 12) for name in shown.names[:MOST_CURVES]]
    right = FULL_WIDTH * 2 / 3 if has_close_up(shown) else FULL_WIDTH
    plots = _stacked_curves(places, names, columns, text_width(titles), right)
    for plot, title in zip(plots, titles, strict=True):
        plot.text(0, (plot.top + plot.bottom) / 2, title, "name")
    if has_close_up(shown):
        plots += _stacked_curves(places[-CLOSE_UP:], None, columns[-CLOSE_UP:], right, FULL_WIDTH)
    return figure(FULL_WIDTH, plots[-1].bottom + _FOOT, plots)


def _stacked_curves(
    places: np.ndarray, names: np.ndarray | None, columns: np.ndarray, left: float, right: float
) -> list[Plot]:
    """Plot each column under the one before, with their labels, between two pixels."""
    ranges = [padded_range(column) for column in columns.T]
    y_ticks = [number_ticks(low, high, 3) for low, high in ranges]
    left += 3 * GAP + text_width(label for ticks in y_ticks for label in ticks.labels)
    x = Scale(*step_range(places), left, right - GAP)
    x_ticks = _ticks_along(x, names)
    plots = []
    for row, column in enumerate(columns.T):
        top = row * _CURVE_HEIGHT
        plot = Plot(x, Scale(*ranges[row], top + _CURVE_HEIGHT, top + LINE * 2 / 3))
        plot.x_grid(x_ticks)
        plot.y_grid(y_ticks[row])
        plot.y_labels(y_ticks[row])
        _draw_curve(plot, places, column)
        plots.append(plot)
    plots[-1].x_axis(x_ticks)
    plots[-1].x_title(x_ticks.period)
    return plots


def _draw_curve(plot: Plot, places: np.ndarray, values: np.ndarray) -> None:
    if len(places) > MOST_POINTS:
        band = Band.of(places, values)
        plot.band(band.places, band.low, band.high, "range")
        plot.line(band.places, band.mean, "curve")
        return
    plot.line(places, values, "curve")
    if len(places) < _MARKED_POINTS:
        plot.dots(places, values, 2.2, "points")


def _ticks_along(x: Scale, names: np.ndarray | None) -> Ticks:
    most = int((x.end - x.start) / text_width(["Mar 00 Mar"]))
    return step_ticks(x.low, x.high, names, max(most, 3), whole=isinstance(x.low, np.integer))


def scalogram(shown: Components) -> Markup:
    """Draw the amplitude of a wavelet model's details, by time and by the span of one detail."""
    places, names = places_of(shown.axis)
    amplitudes = _amplitudes(shown.details, places)
    kept = amplitudes > 0
    top = amplitudes.max() or 1.0
    least = min(amplitudes[kept].min(initial=top), top / 10)
    pixels = np.zeros((*amplitudes.shape, 4), np.uint8)
    pixels[kept] = shaded(np.log(amplitudes[kept] / least) / np.log(top / least), _AMPLITUDES)

    levels = len(shown.details)
    spans = Ticks(np.arange(levels) + 0.5, [f"{2 ** (row + 1):,}" for row in range(levels)])
    key_labels = [f"{amplitude:.2g}" for amplitude in np.geomspace(least, top, 3)]
    key_ticks = Ticks(np.linspace(0, 1, 3), key_labels)
    left = LINE + text_width(spans.labels) + 2 * GAP
    right = FULL_WIDTH - colour_key_width(key_ticks) - LINE - GAP
    bottom = LINE / 2 + LINE * max(levels, 7)
    plot = Plot(Scale(*step_range(places), left, right), Scale(0, levels, bottom, LINE / 2))
    plot.image(pixels[::-1], "cells")
    plot.y_labels(spans)
    plot.y_title("span in steps")
    x_ticks = _ticks_along(plot.x, names)
    plot.x_axis(x_ticks)
    plot.x_title(x_ticks.period)
    key = colour_key(plot, shaded(np.linspace(0, 1, 256), _AMPLITUDES), key_ticks)
    key.y_title("relative amplitude", FULL_WIDTH - LINE / 2)
    return figure(FULL_WIDTH, bottom + _FOOT, [plot, key])


def _amplitudes(details: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Return each level's largest amplitude in columns of equal length in time."""
    steps = len(places)
    columns = min(steps, _SCALOGRAM_COLUMNS)
    positions = Scale(*step_range(places), 0, columns)(places)
    # A zone's clocks may go back. A column without a step takes the next one.
    starts = np.searchsorted(np.maximum.accumulate(positions), np.arange(columns)).clip(
        max=steps - 1
    )
    amplitudes = np.zeros((len(details), columns))
    for row, energies in enumerate(details):
        span = 2 ** (row + 1)
        power = np.zeros(steps)
        power[: span * len(energies)] = np.repeat(energies / span, span)
        amplitudes[row] = np.sqrt(np.maximum.reduceat(power, starts) * steps)
    return amplitudes


def scatter(shown: Components, outliers: np.ndarray) -> Markup:
    """Draw every label by its first two components, or by its position and its only one."""
    if len(shown.names) == 1:
        x = np.arange(shown.axis.size)
        y = shown.columns[:, 0]
        titles = ["position", short(shown.names[0])]
    else:
        x = shown.columns[:, 0]
        y = shown.columns[:, 1]
        titles = [short(name) for name in shown.names[:2]]
    plot = _plane(padded_range(x), padded_range(y), titles, HALF_WIDTH, _SCATTER_HEIGHT)
    plot.cloud(x, y)
    named = outliers[:_NAMED_DOTS]
    plot.dots(x[named], y[named], 3.5, "outliers")
    _name_dots(plot, x[named], y[named], [short(label, 20) for label in shown.axis.text(named)])
    return figure(HALF_WIDTH, _SCATTER_HEIGHT, [plot])


def _name_dots(plot: Plot, x: np.ndarray, y: np.ndarray, labels: list[str]) -> None:
    """Write each label beside its dot, towards the middle, unless an earlier one is in the way."""
    written: list[tuple[float, float, float]] = []
    for across, down, label in zip(plot.x(x), plot.y(y), labels, strict=True):
        width = text_width([label])
        before = across > (plot.left + plot.right) / 2
        left = across - GAP - width if before else across + GAP
        if any(
            abs(down - middle) < LINE and left < end and start < left + width
            for start, end, middle in written
        ):
            continue
        written.append((left, left + width, down))
        if before:
            plot.text(across - GAP, down, label, "tag before")
        else:
            plot.text(across + GAP, down, label, "tag after")


def agreement(ours: np.ndarray, theirs: np.ndarray, our_name: str, their_name: str) -> Markup:
    """Draw one model's component against another's, as in the MACH paper."""
    ours = ours if ours @ theirs >= 0 else -ours  # Signs are arbitrary.
    low, high = padded_range(np.concatenate([ours, theirs]))
    margin = 0.01 * max(-low, high)  # so that a flat component is not magnified into its rounding
    ends = low - margin, high + margin
    plot = _plane(ends, ends, [their_name, our_name], _AGREEMENT_SIZE, _AGREEMENT_SIZE)
    plot.line(np.array(ends), np.array(ends), "axis")
    plot.cloud(theirs, ours)
    return figure(_AGREEMENT_SIZE, _AGREEMENT_SIZE, [plot])


def _plane(
    x_range: tuple[float, float],
    y_range: tuple[float, float],
    titles: list[str],
    width: float,
    height: float,
) -> Plot:
    """Return an empty plot that fills a figure, with numbers and a title on both axes."""
    x_ticks = number_ticks(*x_range, 5)
    y_ticks = number_ticks(*y_range, 5)
    left = LINE + text_width(y_ticks.labels) + 2 * GAP
    plot = Plot(Scale(*x_range, left, width - GAP), Scale(*y_range, height - _FOOT, LINE / 2))
    plot.x_grid(x_ticks)
    plot.y_grid(y_ticks)
    plot.x_axis(x_ticks)
    plot.y_labels(y_ticks)
    plot.x_title(titles[0])
    plot.y_title(titles[1])
    return plot
