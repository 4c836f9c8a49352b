"""How `detect` starts."""

from dataclasses import dataclass
from datetime import timedelta

from mach_spark.options.checks import convert, whole_number


@dataclass(frozen=True)
class DetectOptions:
    warm_up: int | str | None = None  # steps, or a duration

    def __post_init__(self) -> None:
        convert(self, "warm_up", _steps_or_duration)


def _steps_or_duration(given: object, flag: str) -> int | str:
    if isinstance(given, timedelta):
        return f"{given.total_seconds():f}s"
    if isinstance(given, str) and any(map(str.isalpha, given)):
        return given
    return whole_number(given, flag, 1)
