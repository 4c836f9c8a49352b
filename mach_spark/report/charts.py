"""Plots as inline SVG. Lengths are pixels on a wide screen, and `report.css` styles the classes.

Labels are escaped, and the browser draws them, so any script shows and can be searched for.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from mach_spark.report.pixels import dotted, png_address
from mach_spark.report.ticks import Ticks, number_ticks, padded_range

FULL_WIDTH = 1000
HALF_WIDTH = 480
LINE = 18  # the height that a line of text takes
GAP = 6  # between a plot and its labels
_FONT_SIZE = 12
_MOST_CIRCLES = 300  # More dots become an image.
_DOT_COLOUR = "#2563a8"


@dataclass(frozen=True)
class Scale:
    """Takes the numbers or times from `low` to `high` to the pixels from `start` to `end`."""

    low: Any
    high: Any
    start: float
    end: float

    def __call__(self, values: Any) -> Any:
        return self.start + (values - self.low) / (self.high - self.low) * (self.end - self.start)


@dataclass(frozen=True)
class Plot:
    """A rectangle of a figure. `x` runs from its left edge, and `y` from its bottom.

    Each method adds marks above the earlier ones. A `style` is a class of `report.css`.
    """

    x: Scale
    y: Scale
    marks: list[str] = field(default_factory=list)

    @property
    def left(self) -> float:
        return self.x.start

    @property
    def right(self) -> float:
        return self.x.end

    @property
    def top(self) -> float:
        return self.y.end

    @property
    def bottom(self) -> float:
        return self.y.start

    def line(self, x: np.ndarray, y: np.ndarray, style: str) -> None:
        """Join points by a line, which is broken where `y` is not finite."""
        present = np.isfinite(y)
        points = np.column_stack([self.x(x), self.y(y)])[present]
        breaks = np.flatnonzero(np.diff(np.flatnonzero(present)) > 1) + 1
        self._path("".join(map(_polyline, np.split(points, breaks))), f"line {style}")

    def shade(self, ends: np.ndarray, style: str) -> None:
        """Fill the plot's whole height between two places."""
        self.band(ends, np.full(2, self.y.low), np.full(2, self.y.high), style)

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, style: str) -> None:
        """Fill the area between two curves."""
        outline = [self.x(np.concatenate([x, x[::-1]])), self.y(np.concatenate([low, high[::-1]]))]
        self._path(f"{_polyline(np.column_stack(outline))}z", style)

    def dots(self, x: np.ndarray, y: np.ndarray, radius: float, style: str) -> None:
        """Draw a circle at each point whose `y` is finite."""
        present = np.isfinite(y)
        centres = zip(self.x(x[present]).tolist(), self.y(y[present]).tolist(), strict=True)
        circles = (f'<circle cx="{cx:.1f}" cy="{cy:.1f}" r="{radius}"/>' for cx, cy in centres)
        self.marks.append(f'<g class="{style}">{"".join(circles)}</g>')

    def cloud(self, x: np.ndarray, y: np.ndarray) -> None:
        """Draw any number of points inside the plot, in a bounded number of bytes."""
        if len(x) <= _MOST_CIRCLES:
            self.dots(x, y, 3.5, "cloud")
            return
        shape = int(self.bottom - self.top) + 1, int(self.right - self.left) + 1
        rows = (self.y(y) - self.top).astype(int)
        columns = (self.x(x) - self.left).astype(int)
        self.image(dotted(rows, columns, shape, _DOT_COLOUR), "smooth")

    def image(self, pixels: np.ndarray, style: str) -> None:
        """Stretch an image over the plot. Its first row is on top."""
        self.marks.append(
            f'<image class="{style}" x="{self.left:.1f}" y="{self.top:.1f}" '
            f'width="{self.right - self.left:.1f}" height="{self.bottom - self.top:.1f}" '
            f'preserveAspectRatio="none" href="{png_address(pixels)}"/>'
        )

    def text(self, left: float, middle: float, label: str, style: str) -> None:
        """Write a label at some pixels. Its style may be "centred" or "before" that place."""
        place = f'x="{left:.1f}" y="{middle + _FONT_SIZE / 3:.1f}"'
        self.marks.append(f'<text class="{style}" {place}>{escape(label)}</text>')

    def x_grid(self, ticks: Ticks) -> None:
        height = self.bottom - self.top
        lines = (f"M{x:.1f} {self.top:.1f}v{height:.1f}" for x in self.x(ticks.places))
        self._path("".join(lines), "grid")

    def y_grid(self, ticks: Ticks) -> None:
        width = self.right - self.left
        lines = (f"M{self.left:.1f} {y:.1f}h{width:.1f}" for y in self.y(ticks.places))
        self._path("".join(lines), "grid")

    def x_axis(self, ticks: Ticks) -> None:
        """Draw the bottom edge with its ticks, and as many of their labels as have room."""
        places = self.x(ticks.places).tolist()
        edge = f"M{self.left:.1f} {self.bottom:.1f}H{self.right:.1f}"
        self._path(edge + "".join(f"M{x:.1f} {self.bottom:.1f}v4" for x in places), "axis")
        taken = -np.inf
        for place, label in zip(places, ticks.labels, strict=True):
            half = text_width([label]) / 2
            centre = min(max(place, half), self.right + GAP - half)
            if centre - half >= taken:
                self.text(centre, self.bottom + GAP + _FONT_SIZE / 2, label, "centred")
                taken = centre + half + GAP

    def x_title(self, title: str) -> None:
        """Write a line under the labels of the bottom edge."""
        self.text((self.left + self.right) / 2, self.bottom + 1.7 * LINE, title, "centred")

    def y_labels(self, ticks: Ticks, style: str = "") -> None:
        for place, label in zip(self.y(ticks.places).tolist(), ticks.labels, strict=True):
            self.text(self.left - GAP, place, label, f"before {style}".strip())

    def y_title(self, title: str, centre: float = LINE / 2) -> None:
        """Write a line that runs upwards, by default along the figure's left edge."""
        self.marks.append('<g transform="rotate(-90)">')
        self.text(-(self.top + self.bottom) / 2, centre, title, "centred")
        self.marks.append("</g>")

    def _path(self, outline: str, style: str) -> None:
        self.marks.append(f'<path class="{style}" d="{outline}"/>')


def colour_key(beside: Plot, colours: np.ndarray, ticks: Ticks) -> Plot:
    """Return a bar of pixels to the right of a plot. It runs upwards, with ticks from 0 to 1."""
    left = beside.right + 2 * GAP
    key = Plot(Scale(0, 1, left, left + 2 * GAP), Scale(0, 1, beside.bottom, beside.top))
    key.image(colours[::-1, None], "cells")
    for place, label in zip(key.y(ticks.places).tolist(), ticks.labels, strict=True):
        key.text(key.right + GAP, place, label, "after")
    return key


def colour_key_width(ticks: Ticks) -> float:
    return 5 * GAP + text_width(ticks.labels)


def figure(width: float, height: float, plots: Sequence[Plot]) -> Markup:
    """Return the <svg> element of some plots."""
    marks = "\n".join(mark for plot in plots for mark in plot.marks)
    return Markup(f'<svg viewBox="0 0 {width:.0f} {height:.0f}">{marks}</svg>')


def series_plot(
    ends: tuple[Any, Any], values: np.ndarray, height: int, most_ticks: int
) -> tuple[Plot, Ticks]:
    """Begin a half-width plot of the steps between two ends, with a grid that fits some values.

    Also return the grid's ticks, to be labelled once the values are drawn.
    """
    low, high = padded_range(values)
    ticks = number_ticks(low, high, most_ticks)
    plot = Plot(
        Scale(*ends, text_width(ticks.labels) + GAP, HALF_WIDTH - GAP),
        Scale(low, high, height - LINE - GAP, LINE / 2),
    )
    plot.y_grid(ticks)
    return plot, ticks


def text_width(labels: Iterable[str]) -> float:
    """Estimate the width of the longest label, generously, as the font is the reader's."""
    return _FONT_SIZE * max((sum(map(_ems, label)) for label in labels), default=0)


def _ems(letter: str) -> float:
    if letter in "MWmw@%…\ufffd" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    if letter in " .,:;/-fijlrt":
        return 0.42
    return 0.65 if letter.islower() or letter.isdigit() else 0.8


def _polyline(points: np.ndarray) -> str:
    """Return the commands of a path through some rows of x and y."""
    pairs = " ".join(["%.1f,%.1f"] * len(points)) % tuple(points.ravel().tolist())
    return f"M{pairs}" if pairs else ""
