"""What to score, and how to watch for files."""

import math
from dataclasses import dataclass
from typing import Any

from mach_spark.errors import InputError
from mach_spark.options.checks import convert, parse_names, parse_switch, whole_number


@dataclass(frozen=True)
class ScoreOptions:
    per: tuple[str, ...] | None = None
    threshold: float | None = None
    normal_after: int | str | None = None  # steps, or a duration

    def __post_init__(self) -> None:
        if self.per is not None:
            object.__setattr__(self, "per", parse_names(self.per, "`--per`"))
        if self.threshold is not None:
            try:
                level = float(self.threshold)
            except (TypeError, ValueError):
                level = math.nan
            if not 0 <= level < math.inf:
                raise InputError(f"`--threshold` is a number from 0 up, not {self.threshold!r}")
            object.__setattr__(self, "threshold", level)
        convert(self, "normal_after", steps_or_duration)


@dataclass(frozen=True)
class RetentionOptions:
    """How much of the past a monitoring job keeps."""

    keep: int | str | None = None  # steps, or a duration

    def __post_init__(self) -> None:
        convert(self, "keep", steps_or_duration)


def steps_or_duration(given: Any, flag: str) -> int | str:
    if hasattr(given, "total_seconds"):
        return f"{given.total_seconds():f}s"
    if isinstance(given, str) and any(letter.isalpha() for letter in given):
        return given
    return whole_number(given, flag, 1, 10**12)


@dataclass(frozen=True)
class WatchOptions:
    once: bool = False
    max_files: int | None = None
    interval: int = 5

    def __post_init__(self) -> None:
        convert(self, "once", parse_switch)
        object.__setattr__(self, "interval", whole_number(self.interval, "`--interval`", 1, 10**6))
        if self.max_files is not None:
            object.__setattr__(
                self, "max_files", whole_number(self.max_files, "`--max-files`", 1, 10**9)
            )
