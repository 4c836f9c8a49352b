"""Matplotlib figures as SVG elements, in one style, with labels that are never interpreted."""

import functools
import io
import re
import warnings
from collections.abc import Callable
from datetime import UTC
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")

INK, MUTED, RULE, BLUE, RED = "#1d2733", "#5d6b7a", "#d9dfe6", "#2563a8", "#c8372d"

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # A label may hold $ signs.
    "svg.fonttype": "none",  # The browser draws the text, so any script shows and can be searched.
    "svg.hashsalt": "mach-spark",  # The same input gives the same file.
    "font.size": 8.5,
    "text.color": INK,
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 6),
    "xtick.color": RULE,
    "ytick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "lines.linewidth": 1.1,
    "figure.constrained_layout.use": True,
}


def svg(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Markup]:
    """Make a function that returns a figure return its <svg> element."""

    @functools.wraps(draw)
    def drawn(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Markup:
        file = io.StringIO()
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            draw(*arguments, **keywords).savefig(file, format="svg", dpi=150, metadata=metadata)
        element = file.getvalue()[file.getvalue().index("<svg") :]
        return Markup(re.sub(r'<g id="\w+"', "<g", element))  # Every figure repeats these ids.

    return drawn


def short(label: object, most: int = 28) -> str:
    """A label on one line, with its middle left out if it is long."""
    text = str(label)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in text)


def mark_times(axes: Axes, places: np.ndarray, names: np.ndarray | None, most: int) -> None:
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
