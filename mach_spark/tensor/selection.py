"""The indices that a user's labels and ranges of labels pick out."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.tensor.layout import TIME, Axis, Layout
from mach_spark.tensor.time_grid import first_instants


def select(layout: Layout, selection: Mapping[str, Any]) -> list[np.ndarray]:
    """For each mode, all indices or those of a label, a list of labels or a half-open slice."""
    indices = [np.arange(axis.size) for axis in layout.axes]
    for name, wanted in selection.items():
        mode = layout.mode(name)
        axis = layout.axes[mode]
        indices[mode] = _span(axis, wanted) if isinstance(wanted, slice) else _each(axis, wanted)
    return indices


def _span(axis: Axis, wanted: slice) -> np.ndarray:
    labels, inside = axis.at(), np.ones(axis.size, bool)
    if wanted.start is not None:
        inside &= labels >= _typed(axis, [wanted.start])[0]
    if wanted.stop is not None:
        inside &= labels < _typed(axis, [wanted.stop])[0]
    if not inside.any():
        first, last = axis.text(np.array([0, axis.size - 1]))
        raise InputError(
            f"the range selects nothing of {axis.name!r}, which spans {first} to {last}"
        )
    return np.flatnonzero(inside)[:: wanted.step]


def _each(axis: Axis, wanted: Any) -> np.ndarray:
    labels = list(wanted) if np.ndim(wanted) else [wanted]
    index = axis.find(_typed(axis, labels))
    if unknown := [repr(str(label)) for label, i in zip(labels, index, strict=True) if i < 0]:
        known = words.some(axis.text(slice(0, 6)), 6) + ", ..." * (axis.size > 6)
        raise InputError(f"mode {axis.name!r} has no label {words.some(unknown)}; it has {known}")
    return index


def _typed(axis: Axis, labels: list[Any]) -> np.ndarray:
    kind = axis.at(slice(0, 1)).dtype.kind
    if kind == "O":
        return np.array([str(label) for label in labels], object)
    try:
        if kind == "M":
            return np.array([_time(label, axis.zone) for label in labels], TIME)
        return np.array([_number(label) for label in labels])
    except (TypeError, ValueError):
        what = "times such as 2024-01-31 12:00" if kind == "M" else "numbers"
        raise InputError(f"mode {axis.name!r} has {what}, not {words.some(labels)}") from None


def _number(label: Any) -> float:
    return int(label) if re.fullmatch(r"-?\d+", str(label)) else float(label)


def _time(label: Any, zone: str | None) -> np.datetime64:
    """Text and datetimes without an offset are in the mode's zone. NumPy's times are in UTC."""
    if isinstance(label, str):
        label = datetime.fromisoformat(label.strip())
    if isinstance(label, datetime) and label.tzinfo is not None:
        label = label.astimezone(UTC).replace(tzinfo=None)
    elif isinstance(label, date) and zone:
        clock = np.array([label], TIME).view(np.int64)
        return first_instants(clock, zone).view(TIME)[0]
    return np.datetime64(label)
