"""The columns of a table as indices and values: what is malformed, and what the rest means."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.skipping import Complaint, explained, only_in_bad_rows, way_out
from mach_spark.readers.table import RowBatch, ValueRange
from mach_spark.tensor.arrow import is_text, to_arrow, to_numpy
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.cycles import as_grids
from mach_spark.tensor.geometry import MAX_MODE_LENGTH
from mach_spark.tensor.layout import Axis
from mach_spark.tensor.norms import sum_of_squares
from mach_spark.tensor.packing import without_nans

RowFault = tuple[np.ndarray, Complaint]  # the rows at fault, and what is wrong with them

_NUMBER = r"^([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)$"


@dataclass(frozen=True)
class Field(ABC):
    name: str

    @abstractmethod
    def faults(self, batch: RowBatch) -> Iterator[RowFault]: ...

    @abstractmethod
    def read(self, batch: RowBatch) -> np.ndarray:
        """The indices or values of a batch that has no faults."""


@dataclass(frozen=True)
class ModeField(Field):
    """The column of a mode. It can be read once it is settled by what a scan has seen of it."""

    is_label: ClassVar[bool] = False  # whether its values name things, as indices and times don't

    @abstractmethod
    def look(self, batch: RowBatch) -> Any:
        """What `settle` needs to know of a batch that has no faults."""

    @abstractmethod
    def combine(self, first: Any, second: Any) -> Any: ...

    def strays(self, batch: RowBatch) -> np.ndarray | None:
        """Which rows of a batch without faults to set aside, if the column has any such."""
        return None

    def for_window(self, known: Axis | None) -> ModeField:
        """The field as it reads the next window of a model, whose time mode is `known`."""
        return self

    def revised(self, seen: Any) -> ModeField | None:
        """A key to scan with again, if the whole column shows what its parts don't."""
        return None

    @abstractmethod
    def settle(self, seen: Any) -> tuple[ModeField, Axis]: ...

    def times(self, batch: RowBatch) -> np.ndarray | None:
        """Each row's time before it is floored, if the column is read as times."""
        return None

    def notes(self) -> tuple[str, ...]:
        """What the user should check in a settled column."""
        return ()

    def detected(self) -> dict[str, Any]:
        """What a model should remember of a settled column."""
        return {}


@dataclass(frozen=True)
class IndexField(ModeField):
    base: int = 0
    size: int = MAX_MODE_LENGTH

    def holds(self, extent: ValueRange) -> bool:
        return self.base <= extent[0] and extent[1] < self.base + self.size

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        array = numbers(batch, self.name, "indices (for columns of labels, give `--modes`)")
        if array.null_count:
            yield nulls(array), "is no index"
        index = to_numpy(array)
        if index.dtype.kind == "f":
            whole = np.isfinite(index) & (index == np.floor(index))
            complaint = "is not a whole number (for columns of labels, give `--modes`)"
            yield ~whole, complaint
        if not self.base <= index.min():
            below = "a negative index" if self.base == 0 else "below `--index-base 1`"
            # An index 0 suggests that all count from 0.
            yield index < self.base, lambda _: (f"is {below}", self.base == 0)
        if not index.max().item() < self.size + self.base:
            limit = "the largest mode allowed" if self.size == MAX_MODE_LENGTH else "the shape"
            advice = "; give `--modes` to read it as a label" * (self.size == MAX_MODE_LENGTH)
            outside = index.astype(float) >= self.size + self.base
            yield outside, f"is an index outside {limit}, of length {self.size:,}{advice}"

    def read(self, batch: RowBatch) -> np.ndarray:
        index = to_numpy(numbers(batch, self.name, "indices")).astype(np.int32, copy=False)
        return index - self.base if self.base else index

    def look(self, batch: RowBatch) -> pa.Array:
        return to_arrow(self.read(batch).max(keepdims=True))

    def combine(self, first: pa.Array, second: pa.Array) -> pa.Array:
        return to_arrow(np.maximum(to_numpy(first), to_numpy(second)))

    def settle(self, seen: pa.Array) -> tuple[IndexField, Axis]:
        size = seen[0].as_py() + 1 if self.size == MAX_MODE_LENGTH else self.size
        return replace(self, size=size), Axis(self.name, size, base=self.base)


@dataclass(frozen=True)
class ValueField(Field):
    absent: tuple[float, ...] = ()  # the values that mean no reading

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        array = numbers(batch, self.name, "numbers")
        if pa.types.is_floating(array.type) and not math.isfinite(sum_of_squares(to_numpy(array))):
            infinite = np.isinf(to_numpy(array))
            spelled = is_text(batch.columns[self.name].type)
            complaint = "is not a finite number" if spelled else "is an infinite value"
            yield infinite & ~self._gaps(array) if infinite.any() else infinite, complaint

    def read(self, batch: RowBatch) -> np.ndarray:
        array = numbers(batch, self.name, "numbers")
        values = to_numpy(array).astype(np.float64, copy=False)
        if array.null_count or self.absent:
            values = values.copy()
            values[np.flatnonzero(self._gaps(array))] = np.nan
        return values

    def _gaps(self, array: pa.Array) -> np.ndarray:
        return nulls(array) | is_among(to_numpy(array), self.absent)


def is_among(values: np.ndarray, numbers: Sequence[float]) -> np.ndarray:
    """Also where the values were once float32, in which -999.9 is another number."""
    with np.errstate(over="ignore"):
        narrow = np.array(numbers, np.float32)
    # A whole number, such as 2**32 - 1, must not stand for its neighbours.
    exact = np.array([number.is_integer() and abs(number) <= 2**64 for number in numbers], bool)
    rounded = np.isfinite(narrow) & (~exact | (values.dtype == np.float32))
    return np.isin(values, [*numbers, *narrow[rounded].tolist()])


def faultless_grids(
    batch: RowBatch, keys: Sequence[IndexField], value: ValueField
) -> list[Block] | None:
    """The batch's blocks, if its rows count through whole boxes and none has a fault.

    Such rows show by their cycles and their norm what `good_rows` needs several passes to find.
    """
    cycles = [(key, batch.cycles[key.name]) for key in keys]
    if not all(key.holds((cycle.low, cycle.high)) for key, cycle in cycles):
        return None
    grids = as_grids([cycle.less(key.base) for key, cycle in cycles], value.read(batch))
    doubtful = [grid for grid in grids if not math.isfinite(grid.squares[0])]
    if not grids or any(np.isinf(grid.values).any() for grid in doubtful):
        return None
    return [block for grid in grids for block in without_nans(grid)]


def good_rows(batch: RowBatch, fields: Sequence[Field], *, skip: bool) -> RowBatch:
    """The batch's good rows. Without `skip`, a malformed row is an error."""
    bad = bad_rows(batch, fields, skip=skip)
    return batch if bad is None else batch.without(bad)


def bad_rows(batch: RowBatch, fields: Sequence[Field], *, skip: bool) -> np.ndarray | None:
    """Which rows are malformed, if any is. Without `skip`, that is an error."""
    found = ((own.name, *fault) for own in fields if batch.rows for fault in own.faults(batch))
    faults = [(name, rows, complaint) for name, rows, complaint in found if rows.any()]
    if not faults:
        return None
    bad: np.ndarray = np.logical_or.reduce([rows for _, rows, _ in faults])
    if skip:
        return bad
    name, rows, complaint = faults[0]
    row, lost = int(rows.argmax()), only_in_bad_rows(label_columns(batch, fields), bad)
    reason, harmless = explained(complaint, batch.columns[name].slice(row, 1))
    advice = way_out(int(bad.sum()), batch.rows, lost, harmless=harmless)
    raise InputError(
        f"{batch.where(row, name)}: {_shown(batch.columns[name], row)} {reason}; {advice}"
    )


def label_columns(batch: RowBatch, fields: Sequence[Field]) -> dict[str, pa.Array]:
    """The columns that name hosts, devices and the like."""
    names = (own.name for own in fields if isinstance(own, ModeField) and own.is_label)
    columns = {name: batch.columns[name] for name in names}
    return {n: c for n, c in columns.items() if is_text(c.type) or pa.types.is_integer(c.type)}


def label_faults(array: pa.Array) -> Iterator[RowFault]:
    if array.null_count:
        yield nulls(array), "is no label"
    if pa.types.is_floating(array.type):
        yield np.isnan(to_numpy(array)), "is no label"


def nulls(array: pa.Array) -> np.ndarray:
    if not array.null_count:
        return np.zeros(len(array), bool)
    bits = array.is_null()
    packed = np.frombuffer(bits.buffers()[1], np.uint8)
    return np.unpackbits(packed, bitorder="little")[bits.offset :][: len(bits)].view(bool)


def numbers(batch: RowBatch, name: str, what: str) -> pa.Array:
    """A column as integers or floats. Text that is no number becomes infinite, which is a fault."""
    array = batch.columns[name]
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    kind = array.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return array
    if is_text(kind):
        return _parsed(array)
    if pa.types.is_decimal(kind) or kind in (pa.bool_(), pa.null()):
        return array.cast(pa.float64(), safe=False)
    raise InputError(f"{batch.place}, column {name!r} holds {kind}, not {what}")


def _parsed(text: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(text)
        readable = pc.match_substring_regex(text, _NUMBER, ignore_case=True)
        other = pc.if_else(pc.equal(text, ""), "nan", "inf").cast(text.type)
        return pc.if_else(readable, text, other).cast(pa.float64())


def _shown(array: pa.Array, row: int) -> str:
    if not array[row].is_valid:
        return "null"
    try:
        text = array.slice(row, 1).cast(pa.string())[0].as_py()
    except pa.ArrowException:
        return str(array[row])
    return repr(text[:80]) if is_text(array.type) else re.sub(r"\.0+(?=Z?$)", "", text)
