"""Plots of a model's components. Their size in bytes does not grow with the modes' lengths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mach_spark.models.drawing import (
    BLUE,
    INK,
    MOST_POINTS,
    RED,
    RULE,
    curve,
    mark_times,
    places_of,
    short,
)
from mach_spark.report.components import Components
from mach_spark.report.figures import svg

MOST_CURVES = 6
CLOSE_UP = 600
_SCALOGRAM_COLUMNS = 600
_MOST_DOTS = 20_000
_NAMED_DOTS = 4


def has_close_up(shown: Components) -> bool:
    axis = shown.axis
    return shown.is_time and axis.size > MOST_POINTS and axis.at(slice(0, 1)).dtype != object


@svg
def curves(shown: Components) -> Figure:
    """Components along their mode. A long time mode also gets a close-up of its end."""
    count, (places, names) = min(MOST_CURVES, len(shown.names)), places_of(shown.axis)
    figure = Figure(figsize=(10.5, 0.45 + 0.75 * count))
    widths = [2, 1] if has_close_up(shown) else [1]
    grid = figure.subplots(count, len(widths), sharex="col", squeeze=False, width_ratios=widths)
    for row, name, column in zip(grid, shown.names, shown.columns.T, strict=False):
        for axes, first in zip(row, (0, -CLOSE_UP), strict=False):
            curve(axes, places[first:], column[first:])
        row[0].set_ylabel(short(name, 12), color=INK)
    for axes, most in zip(grid[-1], (10, 5), strict=False):
        mark_times(axes, places, names, most)
    figure.align_ylabels()
    return figure


@svg
def scalogram(shown: Components) -> Figure:
    """The amplitude of a wavelet model's details, by time and by the span of one detail."""
    (places, names), levels = places_of(shown.axis), shown.details
    starts = np.unique(np.linspace(0, len(places), _SCALOGRAM_COLUMNS, endpoint=False).astype(int))
    image = np.zeros((len(levels), len(starts)))
    for row, energies in enumerate(levels):
        span, power = 2 ** (row + 1), np.zeros(len(places))
        power[: span * len(energies)] = np.repeat(energies / span, span)
        image[row] = np.sqrt(np.maximum.reduceat(power, starts) * len(places))
    figure = Figure(figsize=(10.5, 0.9 + 0.2 * len(levels)))
    axes, top = figure.subplots(), image.max() or 1.0
    mesh = axes.pcolormesh(
        np.append(places[starts], places[-1]),
        np.arange(len(levels) + 1) - 0.5,
        np.ma.masked_equal(image, 0),
        norm=LogNorm(min(image[image > 0].min(initial=top), top / 10), top),
        cmap="YlGnBu",
        rasterized=True,
    )
    spans = [f"{2 ** (row + 1):,}" for row in range(len(levels))]
    axes.set_yticks(range(len(levels)), spans)
    axes.set_ylabel("span in steps")
    mark_times(axes, places, names, 10)
    bar = figure.colorbar(mesh, ax=axes, pad=0.01, format="{x:.2g}", label="relative amplitude")
    bar.minorticks_off()
    return figure


@svg
def scatter(shown: Components, outliers: np.ndarray) -> Figure:
    """Every label by its first two components, or by its position and its only one."""
    figure = Figure(figsize=(4.9, 3.3))
    axes, single = figure.subplots(), len(shown.names) == 1
    x = np.arange(shown.axis.size) if single else shown.columns[:, 0]
    y = shown.columns[:, 0 if single else 1]
    _dots(axes, x, y)
    named = outliers[:_NAMED_DOTS]
    axes.plot(x[named], y[named], "o", color=RED, markersize=5)
    axes.margins(0.08)
    written: list[np.ndarray] = []
    for row, label in zip(named, shown.axis.text(named), strict=True):
        spot = np.array([(v[row] - v.min()) / (np.ptp(v) or 1) for v in (x, y)])
        if not any((np.abs(spot - other) < (0.3, 0.06)).all() for other in written):
            written.append(spot)
            side, offset = ("right", -5) if spot[0] > 0.5 else ("left", 5)
            dot, text = (x[row], y[row]), short(label, 20)
            tag = axes.annotate(text, dot, (offset, 4), textcoords="offset points", ha=side)
            tag.set_bbox({"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1})
    axes.set_xlabel("position" if single else short(shown.names[0]))
    axes.set_ylabel(short(shown.names[0 if single else 1]))
    return figure


@svg
def agreement(ours: np.ndarray, theirs: np.ndarray, our_name: str, their_name: str) -> Figure:
    """One model's component against another's, as in the MACH paper."""
    figure = Figure(figsize=(3.3, 3.0))
    axes = figure.subplots()
    ours = ours if ours @ theirs >= 0 else -ours  # Signs are arbitrary.
    low, high = min(ours.min(), theirs.min()), max(ours.max(), theirs.max())
    margin = 0.01 * max(-low, high)  # so that a flat component is not magnified into its rounding
    ends = [low - margin, high + margin]
    axes.plot(ends, ends, color=RULE)
    _dots(axes, theirs, ours)
    axes.set(xlabel=their_name, ylabel=our_name)
    return figure


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    if len(x) > _MOST_DOTS:  # One dot for each pixel that has any, so that no stray one is lost.
        across, up = (((v - v.min()) / (np.ptp(v) or 1) * 400).astype(int) for v in (x, y))
        kept = np.unique(across * 401 + up, return_index=True)[1]
        x, y = x[kept], y[kept]
    many = len(x) > 300
    size, alpha = (2.5, 0.4) if many else (5, 0.7)
    axes.plot(x, y, "o", color=BLUE, markersize=size, alpha=alpha, mew=0, rasterized=many)
    axes.locator_params(nbins=4)
