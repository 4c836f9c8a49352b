"""How `detect` starts."""

from dataclasses import dataclass

from mach_spark.options.checks import convert
from mach_spark.options.monitor import steps_or_duration


@dataclass(frozen=True)
class DetectOptions:
    warm_up: int | str | None = None  # steps, or a duration

    def __post_init__(self) -> None:
        convert(self, "warm_up", steps_or_duration)
