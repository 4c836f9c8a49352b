"""Names and labels for the modes of an array, which has none of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.tensor.layout import TIME, Axis, Layout


def labelled(layout: Layout, names: tuple[str, ...] | None, labels: Any, place: str) -> Layout:
    """`labels` has a sequence, or None, for each mode in turn or for some modes by name.

    If it has them by name for all modes of an array, its keys may stand in for `names`.
    """
    order = len(layout.axes)
    by_name = isinstance(labels, Mapping)
    if names is None and by_name and len(labels) == order and not set(labels) & set(layout.names):
        names = tuple(map(str, labels))
    if names is not None:
        if len(names) != order:
            given = words.plural(len(names), "name")
            raise InputError(f"`--modes` has {given}, but {place} has {order} modes")
        pairs = zip(layout.axes, names, strict=True)
        layout = replace(layout, axes=tuple(replace(axis, name=name) for axis, name in pairs))
    if labels is None:
        return layout
    if not by_name and len(labels) != order:
        raise InputError(f"`--labels` needs {order} sequences, one for each mode of {place}")
    axes = list(layout.axes)
    for key, own in labels.items() if by_name else zip(layout.names, labels, strict=True):
        if own is not None:
            mode = layout.mode(str(key))
            axes[mode] = _with_labels(axes[mode], own)
    return replace(layout, axes=tuple(axes))


def _with_labels(axis: Axis, given: Any) -> Axis:
    import pandas as pd

    what = f"the labels of {axis.name!r}"
    if np.ndim(given) != 1 or len(given) != axis.size:
        raise InputError(f"{what} must be a sequence of {axis.size:,}, one for each index")
    index = pd.Index(np.asarray(given) if hasattr(given, "categories") else given)
    if index.hasnans:
        raise InputError(f"{what} have an empty one at index {index.isna().argmax()}")
    if index.inferred_type in ("datetime64", "datetime", "date"):
        labels = pd.to_datetime(index, utc=True).tz_localize(None).to_numpy().astype(TIME)
    elif index.dtype.kind in "iuf":
        labels = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    else:
        labels = index.astype(str).to_numpy(object)
    if (twice := pd.Index(labels).duplicated()).any():
        raise InputError(f"{what} have {str(index[twice][0])!r} twice")
    if labels.dtype != object and (labels[1:] < labels[:-1]).any():
        raise InputError(f"{what} must ascend; sort the array along that mode, or give text")
    return Axis.of(axis.name, labels)
