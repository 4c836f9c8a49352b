"""How a column's times are read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

# Year first is a possible order only where the year has two digits, as in 24/01/31.
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class TimeRules:
    """What the user gave. The rest is read value by value until the whole column settles it."""

    orders: tuple[str, ...] = DATE_ORDERS  # a date is read in the first that fits it
    unit: str | None = None  # of numbers; by default each one's size tells
    packed: bool | None = None  # whether numbers are dates such as 20240131
    format: str | None = None  # for strptime, in the place of all the above
    zone: str | None = None  # of times that don't state one

    @classmethod
    def of(cls, options: Any) -> TimeRules:
        """From anything with the table options' attributes."""
        orders = (options.date_order,) if options.date_order else DATE_ORDERS
        packed = False if options.time_unit else None
        return cls(orders, options.time_unit, packed, options.time_format, options.time_zone)


@dataclass(frozen=True)
class ParsedTimes:
    """Nanoseconds since 1970, and which of them stand for one real time."""

    nanoseconds: np.ndarray
    valid: np.ndarray
    # Which are in UTC already. The others are what a clock showed, in a zone yet to be applied.
    zoned: np.ndarray | bool = False
    # Where a clock shows a time twice, it is not valid, and this is how much later the second is.
    repeats_after: np.ndarray | None = None

    @classmethod
    def none(cls, count: int) -> ParsedTimes:
        return cls(np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(count, bool))

    def put(self, rows: np.ndarray, other: ParsedTimes) -> None:
        assert isinstance(self.zoned, np.ndarray)
        self.nanoseconds[rows], self.valid[rows] = other.nanoseconds, other.valid
        self.zoned[rows] = other.zoned

    def take(self, rows: np.ndarray) -> ParsedTimes:
        zoned = self.zoned[rows] if isinstance(self.zoned, np.ndarray) else self.zoned
        repeats = None if self.repeats_after is None else self.repeats_after[rows]
        return ParsedTimes(self.nanoseconds[rows], self.valid[rows], zoned, repeats)
