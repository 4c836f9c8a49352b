"""Where a job runs, and whether it may replace an earlier output."""

import re
from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.options.checks import check_choice, convert, parse_switch

_SMALLEST_MEMORY = 1 << 20


@dataclass(frozen=True)
class RunOptions:
    """Where a job runs. `memory` is in bytes."""

    engine: str = "auto"
    master: str | None = None
    memory: int | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_choice(self, "engine", "auto", "local", "spark")
        convert(self, "overwrite", parse_switch)
        convert(self, "memory", _bytes)
        if self.engine == "local" and self.master is not None:
            raise InputError(
                "`--master` names a Spark cluster, so it can't go with `--engine local`"
            )


def _bytes(given: object, flag: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)i?b?", str(given).strip().lower())
    nbytes = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if nbytes < _SMALLEST_MEMORY:
        raise InputError(f"{flag} is a size of 1m or more, such as 512m or 4g, not {given!r}")
    return nbytes
