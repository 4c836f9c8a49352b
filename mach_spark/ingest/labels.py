"""Columns of labels: find their distinct values, then turn rows into indices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.ingest.fields import ModeField, RowFault, label_faults, nulls
from mach_spark.ingest.times import TimeField
from mach_spark.readers.changes import changed
from mach_spark.readers.table import RowBatch
from mach_spark.readers.times.parsing import is_time, looks_like_times, read_times, time_complaint
from mach_spark.readers.times.rules import DATE_ORDERS, TimeRules
from mach_spark.tensor.arrow import is_text, normalized, to_arrow, to_numpy
from mach_spark.tensor.layout import Axis

# 1678 to 2261. Older versions of Arrow wrap other years, so that 9999 becomes 1816.
_YEAR = r"(167[89]|16[89]\d|1[7-9]\d\d|2[01]\d\d|22[0-5]\d|226[01])"
# Each of these spells a value in one way only, so that labels that differ stay apart.
_TYPES = {
    r"^(0|-?[1-9]\d{0,17})$": pa.int64(),
    r"^(0\.0|-?(0\.\d{0,3}[1-9]|[1-9]\d{0,9}\.(0|\d{0,4}[1-9])))$": pa.float64(),
    rf"^{_YEAR}-\d\d-\d\d$": pa.timestamp("ns"),
    rf"^{_YEAR}-\d\d-\d\d \d\d:\d\d:\d\d$": pa.timestamp("ns"),
}


@dataclass(frozen=True)
class LabelField(ModeField):
    untyped: bool = False  # then text that is all plain numbers or all ISO dates is read as such
    orders: tuple[str, ...] = DATE_ORDERS  # in case such text proves to be times
    labels: pa.Array | None = None  # as the rows spell them, once settled
    is_label: ClassVar[bool] = True

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        return label_faults(batch.columns[self.name])

    def look(self, batch: RowBatch) -> pa.Array:
        array = batch.columns[self.name]
        with suppress(pa.ArrowNotImplementedError):  # `_plain` names a type that won't do.
            array = pc.unique(array)
        return pc.unique(self._plain(array, batch))

    def combine(self, first: pa.Array, second: pa.Array) -> pa.Array:
        """The distinct values of both. Files may disagree on a label's type."""
        kinds = {first.type, second.type}
        if len(kinds) > 1:
            if pa.timestamp("ns") in kinds:
                raise InputError(f"column {self.name!r} holds timestamps in only some of the files")
            kind = pa.string() if pa.string() in kinds else pa.float64()
            first, second = self._cast(first, kind), self._cast(second, kind)
        return pc.unique(pa.concat_arrays([first, second]))

    def revised(self, seen: pa.Array) -> TimeField | None:
        """Text without types that has dates and clocks is times, however it spells them."""
        if not (self.untyped and is_text(seen.type)):
            return None
        if 2 * np.count_nonzero(to_numpy(pc.match_substring(seen, ":"))) <= len(seen):
            return None
        spelled = is_text(_typed(seen).type) and looks_like_times(seen)
        return TimeField(self.name, TimeRules(self.orders)) if spelled else None

    def settle(self, seen: pa.Array) -> tuple[LabelField, Axis]:
        labels = _typed(seen) if self.untyped and is_text(seen.type) else seen
        order = pc.sort_indices(labels)
        axis = Axis.of(self.name, to_numpy(labels.take(order)))
        return replace(self, labels=seen.take(order)), axis

    def notes(self) -> tuple[str, ...]:
        """Labels that differ only in case, character width or stray marks at their ends."""
        if self.labels is None or not is_text(self.labels.type):
            return ()
        folded = pc.utf8_trim(pc.utf8_lower(normalized(self.labels, "NFKC")), " \t.,;:*#'\"")
        groups = to_numpy(folded.dictionary_encode().indices)
        sizes = np.bincount(groups)
        if sizes.max() == 1:
            return ()
        first, second, *_ = (
            self.labels[i].as_py() for i in np.flatnonzero(groups == sizes.argmax())
        )
        return (
            f"column {self.name!r} has labels that look alike and were kept apart, "
            f"such as {first[:80]!r} and {second[:80]!r}",
        )

    def read(self, batch: RowBatch) -> np.ndarray:
        assert self.labels is not None
        array = batch.columns[self.name]
        if array.null_count:
            raise changed(batch.place)
        encoded = pa.types.is_dictionary(array.type)
        values = self._plain(array.dictionary if encoded else array, batch)
        index = pc.index_in(self._cast(values, self.labels.type), self.labels)
        found = np.where(nulls(index), -1, to_numpy(index)) if index.null_count else to_numpy(index)
        found = found.take(to_numpy(array.indices)) if encoded else found
        if index.null_count and (found < 0).any():
            raise changed(batch.place)
        return found

    def _plain(self, array: pa.Array, batch: RowBatch) -> pa.Array:
        """Labels as one of four types, so that files of different widths agree."""
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        kind = array.type
        if is_time(kind):
            parsed = read_times(array, TimeRules(), self._place(batch))
            if not parsed.valid.all():
                value = array.slice(int(parsed.valid.argmin()), 1)
                raise InputError(
                    f"the time {value.cast(pa.string())[0]} in {self._place(batch)} "
                    f"{time_complaint(value, TimeRules())[0]}; correct or remove that row"
                )
            return to_arrow(parsed.nanoseconds).view(pa.timestamp("ns"))
        if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
            with suppress(pa.ArrowInvalid):  # Longer numbers become text, which keeps each digit.
                return array.cast(pa.int64())
        elif pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            return to_arrow(to_numpy(array.cast(pa.float64())) + 0.0)  # -0 becomes 0
        return self._cast(array, pa.string())

    def _place(self, batch: RowBatch) -> str:
        return f"column {self.name!r} of {batch.place}"

    def _cast(self, array: pa.Array, kind: pa.DataType) -> pa.Array:
        try:
            return array.cast(kind)
        except pa.ArrowException as error:
            raise InputError(
                f"column {self.name!r} holds {array.type}, which can't be labels ({error})"
            ) from None


def _typed(text: pa.Array) -> pa.Array:
    for pattern, kind in _TYPES.items():
        if pc.all(pc.match_substring_regex(text, pattern)).as_py():
            with suppress(pa.ArrowInvalid):
                return text.cast(kind)
    return text
