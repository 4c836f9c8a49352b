"""Plots of scores: the heat map, and an incident's actual and expected values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates
from matplotlib.colors import LinearSegmentedColormap, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mach_spark.models.drawing import BLUE, INK, RED, mark_times, short
from mach_spark.report.figures import svg
from mach_spark.report.heat_map import HeatMap
from mach_spark.tensor.layout import TIME, Axis

if TYPE_CHECKING:
    from mach_spark.monitor.results import Incident, Trace

# The jump in the middle is the threshold: blues are quiet, and yellow to red are alerts.
_COLOURS = LinearSegmentedColormap.from_list(
    "scores",
    [(0, "#ffffff"), (0.5, "#b4cde6"), (0.5, "#f6b73c"), (0.75, "#d8432b"), (1, "#6d0f1c")],
).with_extremes(bad="#b9bec5")


@svg
def heat_map(heat: HeatMap, threshold: float, time: Axis) -> Figure:
    labels = [short(label) for label in heat.labels]
    labels += [f"the other {heat.left_out:,}"] * bool(heat.left_out)
    figure = Figure(figsize=(10.5, max(1.5, 0.6 + 0.125 * len(labels))))
    axes = figure.subplots()
    middle = max(threshold, 1e-9)
    top = float(np.clip(np.nanmax(heat.grid), 1.5 * middle, 10 * middle))
    dated = heat.span.dtype.kind == "M"
    span = time.with_labels(heat.span).shown() if dated else heat.span
    left, right = dates.date2num(span) if dated else span
    image = axes.imshow(
        heat.grid.clip(0, top),
        cmap=_COLOURS,
        norm=TwoSlopeNorm(middle, 0, top),
        extent=(left, right, len(labels) - 0.5, -0.5),
        aspect="auto",
        interpolation="none",
    )
    axes.set_yticks(range(len(labels)), labels, fontsize=7.5)
    axes.tick_params(axis="y", length=0)
    if heat.left_out:
        axes.axhline(len(labels) - 1.5, color=INK, linewidth=0.6)
    mark_times(axes, span, heat.names, 10)
    bar = figure.colorbar(image, pad=0.012, fraction=0.015, aspect=40)
    highest = f"{top:.3g}{'+' * bool(np.nanmax(heat.grid) > top)}"
    bar.set_ticks([0, middle, top], labels=["0", f"{threshold:.3g}\nalert", highest])
    return figure


@svg
def incident_trace(incident: Incident, trace: Trace, time: Axis) -> Figure:
    """`time` is the model's time mode, which tells what kind of label the times are."""
    figure = Figure(figsize=(4.9, 1.75))
    axes, kind = figure.subplots(), time.at(slice(0, 1)).dtype.kind
    names = np.array(trace.times, object) if kind == "O" else None
    if names is None:
        # Without their offsets, the times of a zone are those of its clocks.
        spelled = [*trace.times, str(incident.start), str(incident.end)]
        spelled = [text[: -len("+00:00")] for text in spelled] if time.zone else spelled
        times = np.array(spelled, TIME if kind == "M" else float)
        places, (start, end) = times[:-2], times[-2:]
    else:
        places = np.arange(len(names))
        start, end = np.searchsorted(names, np.array([incident.start, incident.end], object))
    if len(places) > 1:
        half = np.diff(places).min() / 2
        axes.axvspan(start - half, end + half, color=RED, alpha=0.09, linewidth=0)
        axes.set_xlim(places[0] - half, places[-1] + half)
    axes.plot(places, trace.expected, color=BLUE, linestyle=(0, (4, 2)))
    axes.plot(places, np.array(trace.actual, float), color=RED, marker=".", markersize=2.5)
    axes.locator_params(axis="y", nbins=4)
    if np.ptp(limits := axes.get_ylim()) > 1e4 and np.ptp(limits) > 1e-3 * np.abs(limits).max():
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    mark_times(axes, places, names, 6)
    if kind == "M":  # It would be the last tick's date; the caption has the incident's.
        axes.xaxis.get_offset_text().set_visible(False)
    return figure
