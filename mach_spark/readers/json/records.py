"""JSON objects as the rows of a table, with a column `a.b` for the key b within the object a."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa


def table_of_records(records: Sequence[dict[str, Any]]) -> pa.Table:
    """A column whose values differ in type, as 61.5 and "N/A" do, is text."""
    columns: dict[str, list[Any]] = {}
    for name, values in _columns(records, ""):
        if name in columns:  # One log may spell a field both {"a.b": 1} and {"a": {"b": 1}}.
            pairs = zip(columns[name], values, strict=True)
            values = [second if first is None else first for first, second in pairs]
        columns[name] = values
    return pa.table({name: _column(values) for name, values in columns.items()})


def _columns(records: Sequence[Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
    objects = [own if isinstance(own, dict) else {} for own in records]
    for key in dict.fromkeys(key for own in objects for key in own):
        values = [own.get(key) for own in objects]
        kinds = set(map(type, values)) - {type(None)}
        if dict in kinds:
            yield from _columns(values, f"{prefix}{key}.")
        if kinds != {dict}:
            yield prefix + key, values


def _column(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass  # An integer is too long, and text keeps all its digits.
    return pa.array([None if own is None else _spelled(own) for own in values], pa.string())


def _spelled(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text.encode(errors="backslashreplace").decode()  # JSON allows half a surrogate pair.
