"""How the rows of a table become the entries of a tensor."""

import functools
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from mach_spark.errors import InputError
from mach_spark.options.checks import (
    check_choice,
    convert,
    flag_of,
    parse_names,
    parse_switch,
    split_items,
    whole_number,
)

METRIC = "metric"  # the mode that the columns of a wide table become
# Prometheus' labels that can't be the host, since a table of rows or of scores has such a column.
RESERVED_LABELS = ("", METRIC, "time", "value", "__name__", "score", "alert", "culprits")

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)


@dataclass(frozen=True)
class TableOptions:
    """How the rows of a table become the entries of a tensor."""

    modes: tuple[str, ...] | None = None
    value: str | None = None
    count: bool = False
    metrics: tuple[str, ...] | None = None
    time_bucket: str | None = None
    duplicates: str | None = None
    index_base: int | None = None
    standardize: tuple[str, ...] | None = None
    shape: tuple[int, ...] | None = None
    bad_rows: str = "error"
    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    counters: tuple[str, ...] | None = None
    absent_values: tuple[str, ...] | None = None
    labels: Mapping[str, Any] | Sequence[Any] | None = None  # for the modes of an array
    host_label: str | None = None  # of Prometheus' series, whose other labels make the metric

    def __post_init__(self) -> None:
        for name in ("modes", "metrics", "standardize", "columns", "counters"):
            convert(self, name, parse_names)
        if self.host_label is not None:
            self._settle_series()
        convert(self, "absent_values", _absent_values)
        convert(
            self,
            "shape",
            lambda given, flag: tuple(whole_number(n, flag, 1) for n in split_items(given)),
        )
        convert(self, "index_base", lambda given, flag: whole_number(given, flag, 0, 1))
        convert(self, "time_bucket", duration_text)
        convert(self, "count", parse_switch)
        if not isinstance(self.labels, Mapping | list | tuple | None):
            raise InputError("`--labels` takes a dict by mode name, or a list for the modes")
        check_choice(self, "duplicates", None, "sum", "mean", "error")
        convert(self, "time_zone", _zone)
        convert(self, "decimal", _decimal)
        check_choice(self, "date_order", None, "dmy", "mdy", "ymd")
        check_choice(self, "time_unit", None, "s", "ms", "us", "ns")
        if self.time_format is not None and not re.search("%[^s%]", str(self.time_format)):
            raise InputError(
                "`--time-format` takes strptime's codes, as in '%d.%m.%Y %H:%M'; for a count "
                "since 1970, give `--time-unit`"
            )
        if self.time_unit and self.time_format:
            raise InputError("give only one of `--time-unit` and `--time-format`")
        check_choice(self, "bad_rows", "error", "skip")
        if sum([self.value is not None, self.count, self.metrics is not None]) > 1:
            raise InputError("give only one of `--value`, `--count` and `--metrics`")
        if self.metrics and "metric" not in (self.modes or ()):
            raise InputError("`--metrics` makes a mode called metric; put that name in `--modes`")
        if self.modes is None:
            if self.time_option:
                raise InputError(f"{self.time_option} needs `--modes`, with the column of times")
        elif len(self.modes) < 2:
            raise InputError("`--modes` needs at least two columns, separated by commas")
        elif self.shape is not None or self.index_base is not None:
            raise InputError(
                "`--shape` and `--index-base` are for index columns, not for `--modes`"
            )
        elif not self.count and not self.metrics and (self.value or "value") in self.modes:
            raise InputError(f"column {self.value or 'value'!r} can't be a mode and the values")
        if self.count and self.duplicates not in (None, "sum"):
            raise InputError("`--count` sums repeated rows; leave out `--duplicates`")
        if self.counters and (self.count or self.modes is None):
            raise InputError("`--counters` needs `--modes` with a time, and a column of values")
        if (self.counters or self.host_label) and self.time_bucket and self.duplicates == "sum":
            raise InputError("the rates of `--counters` can't be summed; leave out `--duplicates`")

    def _settle_series(self) -> None:
        """Set the modes that a host label implies, and refuse the options that contradict it."""
        if self.host_label in RESERVED_LABELS:
            raise InputError(f"`--host-label` can't be {self.host_label!r}; name one such as job")
        modes = (str(self.host_label), METRIC, "time")
        if self.modes not in (None, modes) or self.count or self.metrics or self.value:
            raise InputError(
                f"Prometheus' series have the modes {','.join(modes)} and one value; leave out "
                "`--modes`, `--value`, `--metrics` and `--count`, or choose with `--host-label`"
            )
        object.__setattr__(self, "modes", modes)

    @property
    def merging(self) -> str:
        """What happens to repeated coordinates."""
        averaged = not self.count and (self.time_bucket or self.metrics)
        return self.duplicates or ("mean" if averaged else "sum")

    @property
    def time_option(self) -> str | None:
        """The flag of an option that says that one of the modes is time, if any is given."""
        names = ("time_bucket", "time_unit", "time_format", "time_zone")
        return next((flag_of(name) for name in names if getattr(self, name)), None)

    @property
    def label_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.modes or () if not (self.metrics and name == METRIC))

    @property
    def value_columns(self) -> tuple[str, ...]:
        return () if self.count else self.metrics or (self.value or "value",)

    @property
    def absent_numbers(self) -> tuple[float, ...]:
        """Those of `absent_values` that are no words."""
        return tuple(float(own) for own in self.absent_values or () if _NUMBER.fullmatch(own))

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}


def _absent_values(given: object, flag: str) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(str(value).strip() for value in split_items(given)))
    if not all(found):
        raise InputError(f"{flag} takes values such as -9999,65535, not {given!r}")
    return found


def _decimal(given: object, flag: str) -> str:
    marks = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
    if str(given).lower() not in marks:
        raise InputError(f"{flag} is '.' or ',', not {given!r}")
    return marks[str(given).lower()]


def _zone(given: object, flag: str) -> str:
    """A name in the time zone database, in any case, or a fixed offset."""
    name = str(given).strip()
    if re.fullmatch(r"(UTC)?[+-](0[0-9]|1[0-4]):[0-5][0-9]", name):
        return name.removeprefix("UTC")
    if name.lower() not in (known := _zones()):
        raise InputError(f"{flag} takes a zone such as Europe/Berlin or +05:30, not {name!r}")
    return known[name.lower()]


@functools.cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime"}}


def duration_text(given: Any, flag: str) -> str:
    """Return a duration that is given as text or as a timedelta, as text."""
    return f"{given.total_seconds():f}s" if hasattr(given, "total_seconds") else str(given)
