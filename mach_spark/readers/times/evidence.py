"""Settle from a whole column what single times leave open: the order of dates, and the unit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.readers.times.epochs import UNITS, count_kinds
from mach_spark.readers.times.parsing import distinct_text, is_time, numbers_in, read_times
from mach_spark.readers.times.rules import DATE_ORDERS, ParsedTimes, TimeRules
from mach_spark.readers.times.spellings import NO_YEAR, read_spellings
from mach_spark.tensor.arrow import is_text, one_chunk, to_arrow, to_numpy

_DATE = r"^\D*(?P<date>\d\d?[-/.]\pZ?\d\d?[-/.]\pZ?(?:\d{4}|\d\d))"
_ORDER_NAMES = {"dmy": "day", "mdy": "month", "ymd": "year"}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# Dates that lie this many times closer together in another order may well be meant in that one.
_CLOSER = 5


@dataclass(frozen=True)
class Settled:
    rules: TimeRules
    differs: bool  # whether the rules before would have read some value in another way
    detected: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class TimeEvidence:
    """What some rows show, in a form that adds up over batches."""

    dates: frozenset[str] = frozenset()  # such as 01/02/2024, without their clocks
    numbers: Counter[str] = field(default_factory=Counter)  # by `count_kinds`

    @classmethod
    def of(cls, array: pa.Array, rules: TimeRules) -> TimeEvidence:
        if rules.format or is_time(array.type):
            return cls()
        if not is_text(array.type):
            array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
            array = array.cast(pa.float64()) if pa.types.is_decimal(array.type) else array
            return cls(numbers=count_kinds(to_numpy(array)))
        text, rows = distinct_text(array)
        counts = np.bincount(rows, minlength=len(text))
        # ISO dates, which are the usual case, leave nothing open.
        open_ = (counts > 0) & (to_numpy(pc.find_substring(text, "-")) != 4)
        text, counts = text.filter(to_arrow(open_)), counts[open_]
        kinds = (count_kinds(values, counts[where]) for where, values in numbers_in(text))
        dated = text.filter(pc.match_substring_regex(text, _DATE))
        dated = dated.filter(pc.invert(pc.match_substring_regex(dated, NO_YEAR, ignore_case=True)))
        dates = pc.unique(pc.extract_regex(dated, _DATE).field("date"))
        return cls(frozenset(dates.to_pylist()), sum(kinds, Counter()))

    def __add__(self, other: TimeEvidence) -> TimeEvidence:
        return TimeEvidence(self.dates | other.dates, self.numbers + other.numbers)

    def fitting_orders(self) -> list[str]:
        """The orders in which all are dates that are dates in any."""
        return [order for order, parsed in self._by_order()[1].items() if parsed.valid.all()]

    def settle(self, rules: TimeRules, known: Mapping[str, Any], place: str) -> Settled:
        """`known` is what was detected in a model's own data, which needs no note again."""
        settled, differs, detected, notes = rules, False, {}, {}
        if len(rules.orders) > 1 and (order := self._order(place)):
            settled, differs = replace(settled, orders=(order,)), order != rules.orders[0]
            detected["date_order"] = order
            notes["date_order"] = f"{place} was read with the {_ORDER_NAMES[order]} first"
        total = sum(self.numbers[unit] for unit in UNITS)
        if total and rules.packed is None:
            packed = 2 * self.numbers["packed"] >= total or (
                known.get("time_unit") == "packed" and 2 * self.numbers["like packed"] >= total
            )
            settled = replace(settled, packed=packed)
            differs |= self.numbers["packed"] != (total if packed else 0)
            unit, how = ("packed", "dates such as 20240131") if packed else self._unit(total, place)
            detected["time_unit"] = unit
            notes["time_unit"] = f"the numbers in {place} were read as {how}"
        fresh = [name for name in detected if known.get(name) != detected[name]]
        said = (f"{notes[name]} (--{name.replace('_', '-')} overrides this)" for name in fresh)
        return Settled(settled, differs, detected, tuple(said))

    def _unit(self, total: int, place: str) -> tuple[str, str]:
        units = sorted((u for u in UNITS if self.numbers[u]), key=lambda u: -self.numbers[u])
        doubtful = self.numbers["doubtful"]
        if len(units) > 1 and doubtful > max(1, total // 100):
            raise InputError(
                f"the numbers in {place} differ so much in size that no one unit of time fits "
                "them all; say which is meant with `--time-unit s|ms|us|ns`"
            )
        names = " and ".join(_UNIT_NAMES[unit] for unit in units)
        if 2 * doubtful > total:
            return units[0], f"{names}, which is a guess, as their size does not show the unit"
        return units[0], f"{names} since 1970"

    def _by_order(self) -> tuple[np.ndarray, dict[str, ParsedTimes]]:
        """What is no date in any order is left out here, and reported where it is converted."""
        text = np.array(sorted(self.dates), object)
        by_order = read_spellings(to_arrow(text), DATE_ORDERS)
        dates = np.any([parsed.valid for parsed in by_order.values()], axis=0)
        return text[dates], {order: parsed.take(dates) for order, parsed in by_order.items()}

    def _order(self, place: str) -> str | None:
        """None if all orders that fit read the dates alike."""
        if not self.dates:
            return None
        text, by_order = self._by_order()
        fitting = [order for order, parsed in by_order.items() if parsed.valid.all()]
        if not fitting:
            day_first, month_first = (text[~by_order[o].valid][0] for o in ("mdy", "dmy"))
            raise InputError(
                f"{place} has dates with the day first ({day_first}) and with the month first "
                f"({month_first}); write them one way, or name the right one with "
                "`--date-order dmy|mdy`"
            )
        first, *others = (by_order[order].nanoseconds for order in fitting)
        if not others:
            _refuse_one_witness(text, first, by_order, place)
            return fitting[0]
        if all(np.array_equal(first, other) for other in others):
            return None
        if "ymd" in fitting:
            raise InputError(
                f"the dates in {place} have years of two digits and fit more than one order; "
                "say which with `--date-order dmy|mdy|ymd`"
            )
        raise InputError(
            f"the dates in {place} could have the day or the month first (01/02 is 1 February or "
            "2 January); say which with `--date-order dmy|mdy`"
        )


def _refuse_one_witness(
    text: np.ndarray, times: np.ndarray, by_order: dict[str, ParsedTimes], place: str
) -> None:
    """One mistyped date must not turn the first days of a month into the first of each month."""
    for other in by_order.values():
        if np.count_nonzero(~other.valid) == 1 and len(text) > 2:
            spread = np.ptp(times[other.valid].astype(float))
            if _CLOSER * np.ptp(other.nanoseconds[other.valid].astype(float)) < spread:
                raise InputError(
                    f"only {text[~other.valid][0]} shows the order of the dates in {place}, and "
                    "the others lie closer together in another order; say which is meant with "
                    "`--date-order dmy|mdy`"
                )


def read_whole_column(array: pa.Array, rules: TimeRules, place: str) -> ParsedTimes:
    """Read times without nulls by the rules that they settle themselves."""
    array = one_chunk(array)
    first = read_times(array, rules, place)
    settled = TimeEvidence.of(array, rules).settle(rules, {}, place)
    return read_times(array, settled.rules, place) if settled.differs else first
