"""How to fold a window of data into a model."""

from dataclasses import dataclass

from mach_spark.options.checks import convert, parse_share, whole_number
from mach_spark.options.fit import SampleOptions


@dataclass(frozen=True)
class UpdateOptions(SampleOptions):
    forget: float = 1.0
    max_rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        convert(self, "forget", parse_share)
        convert(self, "max_rank", lambda given, flag: whole_number(given, flag, 1))
