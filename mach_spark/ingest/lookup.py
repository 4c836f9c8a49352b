"""Find the indices that a layout has for the labels in some rows, in time that follows the rows."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.ingest.joined import joined_labels
from mach_spark.options.table import TableOptions
from mach_spark.readers.columns import label_parts, match_column
from mach_spark.readers.times.evidence import TimeEvidence
from mach_spark.readers.times.parsing import is_time, looks_like_times, numbers_in, read_times
from mach_spark.readers.times.rules import TimeRules
from mach_spark.tensor.arrow import is_text, plain, to_arrow, to_numpy
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import TIME, Axis, Layout

UNKNOWN = -1
_GLANCE = 1000  # labels, which show whether a mode's text spells times

# Text has no order to search by, so each such mode is hashed once, for as long as it lives.
_hashed: weakref.WeakKeyDictionary[Axis, pd.Index] = weakref.WeakKeyDictionary()
_as_times: weakref.WeakKeyDictionary[Axis, pd.Series] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class ModeLookup:
    """One mode's labels, and the rules by which its times are read."""

    axis: Axis
    rules: TimeRules

    def columns(self, available: Sequence[str], place: str) -> list[str]:
        """Return the mode's column, or the columns that it joins."""
        parts = label_parts(self.axis.name, available)
        found = [match_column(part, available, place) for part in parts]
        if None in found:
            raise InputError(
                f"{place} has no column for the mode {self.axis.name!r}; its columns are "
                f"{words.some([repr(name) for name in available], 30)}"
            )
        return [name for name in found if name is not None]

    def read(self, columns: Mapping[str, pa.Array], place: str) -> pa.Array:
        """Return the mode's label in each row."""
        parts = [plain(columns[name]) for name in self.columns(list(columns), place)]
        return parts[0] if len(parts) == 1 else joined_labels(self.axis.name, parts)

    def find(self, labels: pa.Array) -> np.ndarray:
        """Return the index of each label, or UNKNOWN. Null is unknown too."""
        if pa.types.is_dictionary(labels.type) and len(labels.dictionary) > len(labels):
            labels = labels.dictionary_decode()
        index = np.full(len(labels), UNKNOWN, INDEX)
        if labels.null_count == len(labels):
            return index
        given = to_numpy(labels.is_valid())
        labels = labels.drop_null()
        try:
            if is_text(labels.type) or pa.types.is_dictionary(labels.type):
                encoded = pc.dictionary_encode(labels)
                index[given] = self._find(encoded.dictionary)[to_numpy(encoded.indices)]
            else:
                index[given] = self._find(labels)
        except pa.ArrowException as error:
            raise InputError(
                f"column {self.axis.name!r} holds {labels.type}, which can't be labels ({error})"
            ) from None
        return index

    def _find(self, labels: pa.Array) -> np.ndarray:
        if self.axis.is_time:
            return self._find_times(labels)
        if self.axis.labels is not None and self.axis.labels.dtype == object:
            return self._find_text(labels)
        if is_time(labels.type):
            return np.full(len(labels), UNKNOWN)
        if pa.types.is_integer(labels.type) or pa.types.is_floating(labels.type):
            return self._find_numbers(to_numpy(labels))
        index = np.full(len(labels), UNKNOWN)
        for rows, numbers in numbers_in(pc.utf8_trim_whitespace(labels.cast(pa.string()))):
            index[rows] = self._find_numbers(numbers)
        return index

    def _find_numbers(self, numbers: np.ndarray) -> np.ndarray:
        axis = self.axis
        if axis.labels is not None and axis.labels.dtype.kind == "f":
            return _search(axis.labels, numbers.astype(np.float64))
        with np.errstate(invalid="ignore"):
            whole = numbers.astype(np.int64)
        exact = whole == numbers
        if axis.labels is not None:
            return np.where(exact, _search(axis.labels, whole), UNKNOWN)
        inside = (axis.base <= whole) & (whole < axis.base + axis.size)
        return np.where(exact & inside, whole - axis.base, UNKNOWN)

    def _find_times(self, labels: pa.Array) -> np.ndarray:
        times, valid = self._times(labels)
        if (grid := self.axis.grid) is not None:
            times[valid] = grid.starts(grid.numbers(times[valid]))
        return np.where(valid, _search(self.axis.at(), times.view(TIME)), UNKNOWN)

    def _find_text(self, labels: pa.Array) -> np.ndarray:
        if is_time(labels.type):
            return self._find_spelled_times(labels)
        if self.axis not in _hashed:
            hashed = pd.Index(self.axis.at(), dtype=object)
            hashed.get_indexer(hashed[:1])  # Builds its table, which threads must not do at once.
            _hashed[self.axis] = hashed
        text = to_numpy(labels.cast(pa.string()))
        return _hashed[self.axis].get_indexer(pd.Index(text, dtype=object))

    def _find_spelled_times(self, labels: pa.Array) -> np.ndarray:
        """Find timestamps in a mode whose own data had its times as text."""
        if not looks_like_times(to_arrow(self.axis.at(slice(_GLANCE)))):
            return np.full(len(labels), UNKNOWN)
        if self.axis not in _as_times:
            known, readable = self._times(to_arrow(self.axis.at()))
            indices = pd.Series(np.flatnonzero(readable), known[readable])
            _as_times[self.axis] = indices[~indices.index.duplicated(keep=False)]
        times, valid = self._times(labels)
        found = _as_times[self.axis].reindex(times, fill_value=UNKNOWN)
        return np.where(valid, found.to_numpy(), UNKNOWN)

    def _times(self, labels: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return nanoseconds since 1970, and which labels are times at all."""
        place = f"column {self.axis.name!r}"
        rules = self.rules
        if is_text(labels.type) and len(rules.orders) > 1:
            dates = TimeEvidence(TimeEvidence.of(labels, rules).dates)
            rules = dates.settle(rules, {}, place).rules
        parsed = read_times(labels, rules, place)
        return np.where(parsed.valid, parsed.nanoseconds, 0), parsed.valid


def mode_lookups(layout: Layout, options: TableOptions) -> list[ModeLookup]:
    """Return a lookup for each mode, which reads rows as the layout's own data was read."""
    date_order = options.date_order or layout.detected.get("date_order")
    rules = TimeRules.of(replace(options, date_order=date_order))
    if rules.packed is None and "time_unit" in layout.detected:
        rules = replace(rules, packed=layout.detected["time_unit"] == "packed")
    lookups = []
    for mode, axis in enumerate(layout.axes):
        # Only the time mode has the user's zone, format and unit.
        timed = mode == layout.time_mode or axis.zone is not None
        lookups.append(ModeLookup(axis, rules if timed else TimeRules(rules.orders)))
    return lookups


def columns_needed(
    lookups: Sequence[ModeLookup], available: Sequence[str], place: str
) -> list[str]:
    """Return the names of the columns that hold these modes' labels."""
    names = (name for lookup in lookups for name in lookup.columns(available, place))
    return list(dict.fromkeys(names))


def find_cells(
    lookups: Sequence[ModeLookup], columns: Mapping[str, pa.Array], place: str
) -> np.ndarray:
    """Return each row's index in each mode, as a (modes, rows) array."""
    return np.stack([lookup.find(lookup.read(columns, place)) for lookup in lookups])


def _search(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    index = np.searchsorted(ascending, wanted).clip(max=len(ascending) - 1)
    return np.where(ascending[index] == wanted, index, UNKNOWN)
