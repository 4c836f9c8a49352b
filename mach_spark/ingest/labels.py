"""Columns of labels and of times: find their distinct values, then turn rows into indices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.ingest.fields import ModeField, RowFault, nulls
from mach_spark.readers.changes import changed
from mach_spark.readers.table import RowBatch
from mach_spark.readers.times.parsing import TIME_ADVICE, is_time, read_column, to_nanoseconds
from mach_spark.tensor.arrow import is_text, normalized, to_arrow, to_numpy
from mach_spark.tensor.layout import TIME, Axis, stray_limit

_MOST_EMPTY_GRID = 5_000_000
# Each of these spells a value in one way only, so that labels that differ stay apart.
_TYPES = {
    r"^(0|-?[1-9]\d{0,17})$": pa.int64(),
    r"^(0\.0|-?(0\.\d{0,3}[1-9]|[1-9]\d{0,9}\.(0|\d{0,4}[1-9])))$": pa.float64(),
    r"^\d{4}-\d\d-\d\d$": pa.timestamp("ns"),
    r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$": pa.timestamp("ns"),
}


@dataclass(frozen=True)
class LabelField(ModeField):
    untyped: bool = False  # then text that is all plain numbers or all ISO dates is read as such
    labels: pa.Array | None = None  # as the rows spell them, once settled

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        array = batch.columns[self.name]
        if array.null_count:
            yield nulls(array), "is no label"
        if pa.types.is_floating(array.type):
            yield np.isnan(to_numpy(array)), "is no label"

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

    def settle(self, seen: pa.Array) -> tuple[LabelField, Axis]:
        labels = _typed(seen) if self.untyped and is_text(seen.type) else seen
        order = pc.sort_indices(labels)
        axis = Axis.of(self.name, to_numpy(labels.take(order)))
        return replace(self, labels=seen.take(order)), axis

    def doubt(self) -> str | None:
        """Labels that differ only in case, character width or stray marks at their ends."""
        if self.labels is None or not is_text(self.labels.type):
            return None
        folded = pc.utf8_trim(pc.utf8_lower(normalized(self.labels, "NFKC")), " \t.,;:*'\"")
        groups = to_numpy(folded.dictionary_encode().indices)
        sizes = np.bincount(groups)
        if sizes.max() == 1:
            return None
        first, second, *_ = (
            self.labels[i].as_py() for i in np.flatnonzero(groups == sizes.argmax())
        )
        return (
            f"column {self.name!r} has labels that look alike and were kept apart, "
            f"such as {first[:80]!r} and {second[:80]!r}"
        )

    def read(self, batch: RowBatch) -> np.ndarray:
        assert self.labels is not None
        array = batch.columns[self.name]
        encoded = pa.types.is_dictionary(array.type)
        values = self._plain(array.dictionary if encoded else array, batch)
        index = pc.index_in(self._cast(values, self.labels.type), self.labels)
        index = index.take(array.indices) if encoded else index
        if index.null_count:
            raise changed(batch.place)
        return to_numpy(index)

    def _plain(self, array: pa.Array, batch: RowBatch) -> pa.Array:
        """Labels as one of four types, so that files of different widths agree."""
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        kind = array.type
        if is_time(kind):
            times = to_nanoseconds(array, date_order=None, place=self._place(batch))
            return to_arrow(times).view(pa.timestamp("ns"))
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


@dataclass(frozen=True)
class TimeField(LabelField):
    """Timestamps floored to multiples of `step` nanoseconds, counted from 1970 in UTC."""

    step: int = 1
    date_order: str | None = None
    span: tuple[int, int] | None = None  # the first and the last bucket
    screened: bool = False  # whether times outside the span are faults

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        yield from super().faults(batch)
        given = ~nulls(batch.columns[self.name])
        if not given.any():
            return
        column = batch.columns[self.name].drop_null()
        parsed, rows = read_column(column, self.date_order, self._place(batch)), given.copy()
        rows[given] = ~parsed.valid
        yield rows, f"is not a time ({TIME_ADVICE})"
        if self.screened and self.span:
            buckets, rows = parsed.nanoseconds // self.step, given.copy()
            rows[given] = (buckets < self.span[0]) | (buckets > self.span[1])
            yield rows, "is a stray date, far from all the others"

    def look(self, batch: RowBatch) -> pa.Array:
        buckets = self._buckets(batch)
        return pc.unique(to_arrow(buckets[np.r_[True, buckets[1:] != buckets[:-1]]]))

    def screening(self, seen: pa.Array) -> TimeField | None:
        """This field with stray dates as faults, if it has any."""
        buckets = np.sort(to_numpy(seen))
        edge = min(-(-len(buckets) // 100), (len(buckets) - 1) // 2)
        first, last = int(buckets[edge]), int(buckets[-1 - edge])
        if len(buckets) == 2:
            first = last
        reach = stray_limit(last - first, self.step)
        if first - reach <= buckets[0] and buckets[-1] <= last + reach:
            return None
        return replace(self, span=(first - reach, last + reach), screened=True)

    def settle(self, seen: pa.Array) -> tuple[TimeField, Axis]:
        first, last = (int(bound(to_numpy(seen))) for bound in (np.min, np.max))
        if last - first > max(_MOST_EMPTY_GRID, 100 * len(seen)):
            raise InputError(
                f"`--time-bucket` makes {last - first + 1:,} steps of {self.name!r}, of which only "
                f"{len(seen):,} have data; use a longer bucket"
            )
        grid = (np.arange(first, last + 1) * self.step).view(TIME)
        return replace(self, span=(first, last)), Axis.of(self.name, grid, self.step)

    def read(self, batch: RowBatch) -> np.ndarray:
        assert self.span is not None
        buckets = self._buckets(batch)
        if buckets.min() < self.span[0] or buckets.max() > self.span[1]:
            raise changed(batch.place)
        return (buckets - self.span[0]).astype(np.int32)

    def times(self, batch: RowBatch) -> np.ndarray:
        parsed = read_column(batch.columns[self.name], self.date_order, self._place(batch))
        return parsed.nanoseconds

    def _buckets(self, batch: RowBatch) -> np.ndarray:
        return self.times(batch) // self.step


def _typed(text: pa.Array) -> pa.Array:
    for pattern, kind in _TYPES.items():
        if pc.all(pc.match_substring_regex(text, pattern)).as_py():
            with suppress(pa.ArrowInvalid):
                return text.cast(kind)
    return text
