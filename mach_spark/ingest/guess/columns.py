"""What the names and the first rows of a table's columns say about them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.times.parsing import is_time, looks_like_times
from mach_spark.tensor.arrow import is_text, plain, to_arrow, to_numpy
from mach_spark.tensor.merge import sort_keys


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIMES = _names("time timestamp datetime date ts t")
STEPS = _names("step timestep epoch tick cycle frame second minute hour day week month year")
_SOURCES = _names(
    "host hostname server machine node instance device sensor mote station unit service pod "
    "container vm cluster region site source src destination dest dst origin target user ip"
)
# Those of the sources that are still labels, and not measurements, when they are whole numbers.
_NUMBERED = _SOURCES - _names("user target service container")
_METRICS = _names("metric metricname name measurement measure field kpi variable counter series")
_VERDICTS = _names("anomaly anomalous label outlier attack changepoint incident")
_CLOCK = r"^\s*\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm])?\s*$"


@dataclass(frozen=True)
class Column:
    name: str
    array: pa.Array

    @classmethod
    def of(cls, name: str, column: pa.Array | pa.ChunkedArray) -> Column:
        array = plain(column)
        return cls(name, array.dictionary_decode() if pa.types.is_dictionary(array.type) else array)

    @cached_property
    def words(self) -> list[str]:
        """Of the name: hostId, host_id and "Host ID" all have host and id."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        return re.findall(r"[^\W_]+", spaced.casefold())

    @cached_property
    def codes(self) -> np.ndarray:
        """A number for each distinct value, null included."""
        return to_numpy(pc.dictionary_encode(self.array, null_encoding="encode").indices)

    @cached_property
    def distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of a numeric column, the values that are present."""
        values = to_numpy(self.array.drop_null().cast(pa.float64(), safe=False))
        return values[~np.isnan(values)]

    @cached_property
    def is_numeric(self) -> bool:
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        return any(test(self.array.type) for test in tests)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every row has a whole number."""
        full = self.is_numeric and len(self.numbers) == len(self.array)
        return full and bool((self.numbers == np.floor(self.numbers)).all())

    @cached_property
    def holds_dates(self) -> bool:
        return is_time(self.array.type) or looks_like_times(self.array)

    @cached_property
    def holds_clock_times(self) -> bool:
        if not is_text(self.array.type):
            return False
        return bool(pc.all(pc.match_substring_regex(self.array[:100], _CLOCK)).as_py())

    @cached_property
    def holds_epochs(self) -> bool:
        """Whether the numbers are times between 1990 and 2100, in any of the usual units."""
        if not self.is_numeric or not len(self.numbers):
            return False
        typical = np.median(self.numbers)
        return any(6.3e8 < typical / unit < 4.1e9 for unit in (1, 1e3, 1e6, 1e9))

    @cached_property
    def is_evenly_spaced(self) -> bool:
        """Whether the values count something off, each about as often as the others."""
        if not self.is_whole:
            return False
        values, counts = np.unique(self.numbers, return_counts=True)
        gaps = np.diff(values)
        if not len(gaps) or np.mean(gaps == np.median(gaps)) < 0.9:
            return False
        return bool(np.mean(counts >= np.quantile(counts, 0.9) / 1.2) >= 0.5)

    @property
    def names_sources(self) -> bool:
        """Whether the name is one that hosts and their like go by."""
        joined = "".join(self.words)
        if self.is_numeric:
            stem = re.sub(r"(id|no|nr|num|number|index)$", "", joined)
            return self.is_whole and (self.words[-1:] == ["id"] or stem in _NUMBERED)
        return re.sub(r"(id|name)$", "", joined) in _SOURCES or bool(_SOURCES & set(self.words))

    @property
    def names_metrics(self) -> bool:
        return "".join(self.words) in _METRICS or "metric" in self.words

    @property
    def is_measurement(self) -> bool:
        """False also for a second clock, for row numbers, and for marks of known incidents."""
        if not self.is_numeric or not len(self.numbers) or self.names_sources:
            return False
        joined = "".join(self.words)
        if joined in TIMES | STEPS or (self.holds_epochs and TIMES & set(self.words)):
            return False
        if re.fullmatch(r"(unnamed\d*|index(level\d+)?|row|rownumber|)", joined):
            return False
        return not (_VERDICTS & set(self.words[-1:]) and set(np.unique(self.numbers)) <= {0, 1})


def groups(keys: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """For each row, a number from 0 up that it shares with the rows that have the same keys."""
    if not keys:
        return np.zeros(rows, np.int64)
    return to_numpy(pc.dictionary_encode(to_arrow(sort_keys(keys))).indices).astype(np.int64)


def count_groups(keys: Sequence[np.ndarray]) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(sort_keys(keys))))) if keys else 1
