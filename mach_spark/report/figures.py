"""Matplotlib figures as SVG elements, in one style, with labels that are never interpreted."""

import functools
import io
import re
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from mach_spark.models.drawing import INK, MUTED, RULE

Arguments = ParamSpec("Arguments")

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
