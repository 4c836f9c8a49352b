"""A model's arrays with their labels, for pandas, xarray and notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mach_spark.extras import require
from mach_spark.tensor.layout import Axis, Layout

if TYPE_CHECKING:
    import pandas as pd


def labelled_frame(axis: Axis, names: Sequence[str], columns: np.ndarray) -> pd.DataFrame:
    import pandas as pd

    index = pd.Index(axis.at(), name=axis.name)
    return pd.DataFrame(columns, index, pd.Index(names, name="component"), copy=True)


def labelled_array(layout: Layout, indices: Sequence[np.ndarray], values: np.ndarray) -> Any:
    xarray = require("xarray", "xarray", "`to_xarray`")
    coordinates = [(a.name, a.at(index)) for a, index in zip(layout.axes, indices, strict=True)]
    return xarray.DataArray(values, coordinates, name="reconstruction")


def span_of(axis: Axis) -> str:
    """All labels if they are few, and otherwise the first ones and the last."""
    if axis.is_time or axis.labels is None:
        return " to ".join(axis.text(np.unique([0, axis.size - 1])))
    if axis.size <= 4:
        return ", ".join(axis.text())
    *first, last = axis.text(np.array([0, 1, 2, axis.size - 1]))
    return ", ".join([*first, "…", last])


def html_view(heading: str, rows: Sequence[Sequence[str]], remarks: Iterable[str]) -> str:
    """A table whose first row names its columns. All text is escaped."""

    def row(tag: str, cells: Sequence[str]) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    # The class keeps a notebook from reading the dollar signs of labels as formulas.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(heading)}</b></p>'
        f"<table>{row('th', rows[0])}{''.join(row('td', cells) for cells in rows[1:])}</table>"
        f"{''.join(f'<p>{html.escape(remark)}</p>' for remark in remarks)}</div>"
    )
