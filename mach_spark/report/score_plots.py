"""Plots of scores: the heat map, and the series behind an incident."""

import numpy as np
from markupsafe import Markup

from mach_spark.monitor.incident_plots import Envelope, IncidentPlot
from mach_spark.monitor.results import Incident, Trace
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
    series_plot,
    text_width,
)
from mach_spark.report.heat_map import HeatMap
from mach_spark.report.pixels import shaded
from mach_spark.report.ticks import Ticks, step_range, step_ticks
from mach_spark.tensor.layout import TIME, Axis
from mach_spark.words import short

_QUIET = ("#ffffff", "#b4cde6")  # from 0 to the threshold
_ALERT = ("#f6b73c", "#d8432b", "#6d0f1c")  # from there up
_NO_DATA = ("#b9bec5",)
_ROW_HEIGHT = 13
_TRACE_HEIGHT = 170
_ENVELOPE_HEIGHT = 130


def heat_map(heat: HeatMap, threshold: float, time: Axis) -> Markup:
    """Draw each row's scores over time. `time` is the model's time mode."""
    labels = [short(label) for label in heat.labels]
    if heat.left_out:
        labels.append(f"the other {heat.left_out:,}")
    middle = max(threshold, 1e-9)
    highest = np.nanmax(heat.grid)
    top = float(np.clip(highest, 1.5 * middle, 10 * middle))
    top_label = f"{top:.3g}+" if highest > top else f"{top:.3g}"
    key_ticks = Ticks(np.array([0, 0.5, 1]), ["0", f"{threshold:.3g} alert", top_label])

    span = time.with_labels(heat.span).shown() if heat.span.dtype.kind == "M" else heat.span
    start, end = step_range(span)
    ticks = step_ticks(start, end, heat.names, 12, whole=heat.ends.dtype.kind in "iu")
    bottom = LINE / 2 + max(5, len(labels)) * _ROW_HEIGHT
    plot = Plot(
        Scale(start, end, text_width(labels) + GAP, FULL_WIDTH - colour_key_width(key_ticks)),
        Scale(len(labels), 0, bottom, LINE / 2),
    )
    plot.image(_score_colours(heat.grid, middle, top), "cells")
    plot.y_labels(Ticks(np.arange(len(labels)) + 0.5, labels), "small")
    if heat.left_out:
        plot.line(np.array([start, end]), np.full(2, len(heat.labels)), "divider")
    plot.x_axis(ticks)
    plot.x_title(ticks.period)
    key_scores = np.interp(np.linspace(0, 1, 256), key_ticks.places, [0, middle, top])
    key = colour_key(plot, _score_colours(key_scores, middle, top), key_ticks)
    return figure(FULL_WIDTH, bottom + 2.2 * LINE, [plot, key])


def _score_colours(scores: np.ndarray, threshold: float, top: float) -> np.ndarray:
    """Return the pixels of some scores. Their colour jumps at the threshold."""
    absent = np.isnan(scores)
    scores = np.where(absent, 0, scores)
    alerts = scores > threshold
    pixels = shaded(scores / threshold, _QUIET)
    pixels[alerts] = shaded((scores[alerts] - threshold) / (top - threshold), _ALERT)
    pixels[absent] = shaded(np.zeros(1), _NO_DATA)
    return pixels


def incident_envelope(incident: IncidentPlot, envelope: Envelope, time: Axis) -> Markup:
    """Draw a part of an incident's plot and its reason's levels. `time` is the model's."""
    known = np.isfinite(envelope.high)
    shown = slice(int(np.argmax(known)), None)  # from the series' first value
    labels = envelope.times[shown]
    known = known[shown]
    names = labels if labels.dtype == object else None
    if names is not None:
        places = np.arange(len(names))
        lasting = np.searchsorted(names, incident.span)
    elif labels.dtype.kind == "M":
        places = time.with_labels(labels).shown()
        lasting = time.with_labels(incident.span).shown()
    else:
        places = labels
        lasting = incident.span
    first, last = step_range(places)
    width = (last - first) / max(1, len(places) - 1)
    end = last + width
    lows = envelope.low[shown]
    highs = envelope.high[shown]
    values = np.concatenate([lows, highs, incident.levels])
    plot, y_ticks = series_plot((first, end), values, _ENVELOPE_HEIGHT, 4)
    # From the point that has the incident's first step to the end of the one that has its last.
    points = (np.searchsorted(places, lasting, "right") - 1).clip(0)
    shade = np.array([places[points[0]], places[points[1]] + width])
    plot.shade(shade, "during")

    middles = places + width / 2
    if np.array_equal(lows, highs, equal_nan=True):
        plot.line(middles, highs, "actual")
    else:
        present = np.flatnonzero(known)
        for run in np.split(present, np.flatnonzero(np.diff(present) > 1) + 1):
            plot.band(middles[run], lows[run], highs[run], "extremes")
    alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
    plot.dots(middles[alone], highs[alone], 1.5, "readings")
    for level, style in zip(incident.levels, ("reached", "expected"), strict=True):
        plot.line(np.array([first, end]), np.full(2, level), f"thin {style}")
    plot.y_labels(y_ticks)
    plot.x_axis(step_ticks(first, end, names, 7, whole=labels.dtype.kind in "iu"))
    return figure(HALF_WIDTH, _ENVELOPE_HEIGHT, [plot])


def incident_trace(incident: Incident, trace: Trace, time: Axis) -> Markup:
    """Draw the actual and expected values around an incident. `time` is the model's time mode."""
    kind = time.at(slice(0, 1)).dtype.kind
    names = np.array(trace.times, object) if kind == "O" else None
    if names is None:
        spelled = [*trace.times, str(incident.start), str(incident.end)]
        if time.zone:  # Without their offsets, the times of a zone are those of its clocks.
            spelled = [text[: -len("+00:00")] for text in spelled]
        times = np.array(spelled, TIME if kind == "M" else float)
        places = times[:-2]
        lasting = times[-2:]
    else:
        places = np.arange(len(names))
        lasting = np.searchsorted(names, np.array([incident.start, incident.end], object))
    first, last = step_range(places)
    half_step = (last - first) / (2 * max(1, len(places) - 1))
    start = first - half_step
    end = last + half_step
    shade = np.array([lasting[0] - half_step, lasting[1] + half_step]).clip(start, end)

    actual = np.array(trace.actual, float)
    expected = np.array(trace.expected, float)
    values = np.concatenate([actual, expected])
    plot, y_ticks = series_plot((start, end), values, _TRACE_HEIGHT, 5)
    plot.shade(shade, "incident")
    plot.line(places, expected, "expected")
    plot.line(places, actual, "actual")
    plot.dots(places, actual, 1.5, "readings")
    plot.y_labels(y_ticks)
    plot.x_axis(step_ticks(start, end, names, 7, whole=kind in "iu"))
    return figure(HALF_WIDTH, _TRACE_HEIGHT, [plot])
