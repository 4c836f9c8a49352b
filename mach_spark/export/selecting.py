"""Selections as the command line spells them: `host=a,b` and `time=2024-01-01..2024-01-02`."""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.selection import select


def selected(layout: Layout, given: Mapping[str, Any] | list[str] | str) -> list[np.ndarray]:
    """For each mode, the distinct indices that are asked for, ascending."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        clauses = [given] if isinstance(given, str) else given
        pairs = [_clause(layout, str(text)) for text in clauses]
    modes = [layout.mode(name) for name, _ in pairs]
    if len(set(modes)) < len(modes):
        name = layout.names[max(modes, key=modes.count)]
        raise InputError(f"`--select` names {name!r} twice; give its labels as {name}=a,b")
    indices = [np.unique(index) for index in select(layout, dict(pairs))]
    for name, index in zip(layout.names, indices, strict=True):
        if not len(index):
            raise InputError(f"the selection has no label of mode {name!r}")
    return indices


def _clause(layout: Layout, text: str) -> tuple[str, Any]:
    name, _, wanted = text.partition("=")
    if not wanted.strip():
        raise InputError(f"`--select` takes MODE=A,B or MODE=FIRST..STOP, not {text!r}")
    return name.strip(), _wanted(layout.axes[layout.mode(name.strip())], wanted)


def _wanted(axis: Axis, text: str) -> slice | list[str]:
    labels = axis.at()
    if labels.dtype == object and (labels == text).any():
        return [text]
    if ".." in text and "," not in text:
        first, stop = (end.strip() or None for end in text.split("..", 1))
        return slice(first, stop)
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))
