"""Options, checked once. The CLI, job files and the Python API share these defaults and rules."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from mach_spark.errors import InputError

Options = TypeVar("Options")

MAX_SEED = 2**31 - 1
_SMALLEST_MEMORY = 1 << 20


@dataclass(frozen=True)
class RunOptions:
    """Where a job runs. `memory` is in bytes."""

    engine: str = "auto"
    master: str | None = None
    memory: int | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        _choice(self, "engine", "auto", "local", "spark")
        _convert(self, "memory", _bytes)
        if self.engine == "local" and self.master is not None:
            raise InputError("--master names a Spark cluster, so it can't go with --engine local")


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

    def __post_init__(self) -> None:
        for name in ("modes", "metrics", "standardize", "columns"):
            _convert(self, name, names)
        _convert(self, "shape", lambda given, flag: tuple(whole(n, flag, 1) for n in items(given)))
        _convert(self, "index_base", lambda given, flag: whole(given, flag, 0, 1))
        _convert(self, "time_bucket", lambda given, _: _duration(given))
        _choice(self, "duplicates", None, "sum", "mean", "error")
        _choice(self, "bad_rows", "error", "skip")
        if sum([self.value is not None, bool(self.count), self.metrics is not None]) > 1:
            raise InputError("give only one of --value, --count and --metrics")
        if self.metrics and "metric" not in (self.modes or ()):
            raise InputError("--metrics makes a mode called metric; put that name in --modes")
        if self.modes is None:
            if self.time_bucket:
                raise InputError("--time-bucket needs --modes, with the column of timestamps")
        elif len(self.modes) < 2:
            raise InputError("--modes needs at least two columns, separated by commas")
        elif self.shape is not None or self.index_base is not None:
            raise InputError("--shape and --index-base are for index columns, not for --modes")
        elif not self.count and not self.metrics and (self.value or "value") in self.modes:
            raise InputError(f"column {self.value or 'value'!r} can't be a mode and the values")
        if self.count and self.duplicates not in (None, "sum"):
            raise InputError("--count sums repeated rows; leave out --duplicates")

    @property
    def merging(self) -> str:
        """What happens to repeated coordinates."""
        averaged = not self.count and (self.time_bucket or self.metrics)
        return self.duplicates or ("mean" if averaged else "sum")

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}


@dataclass(frozen=True)
class SampleOptions:
    """The coin. A `p` of None is the command's own default."""

    p: float | str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        _convert(self, "seed", lambda given, flag: whole(given, flag, 0, MAX_SEED))
        if self.p not in (None, "auto"):
            object.__setattr__(self, "p", share(self.p, "-p"))


@dataclass(frozen=True)
class FitOptions(SampleOptions):
    """What to fit, and how. In `ranks`, "all" leaves a mode uncompressed."""

    ranks: tuple[int | str, ...] | None = None
    max_error: float | None = None
    method: str = "refined"
    missing: str | None = None
    max_scans: int | None = None
    svd: str = "auto"
    mode_product: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        _convert(self, "ranks", _ranks)
        _convert(self, "max_error", share)
        _convert(self, "max_scans", lambda given, flag: whole(given, flag, 1))
        _choice(self, "method", "refined", "hooi", "hosvd")
        _choice(self, "missing", None, "zero", "ignore")
        _choice(self, "svd", "auto", "mllib")
        _choice(self, "mode_product", "auto", "join")
        if (self.ranks is None) == (self.max_error is None):
            raise InputError("give either --ranks, such as 4,4,4, or --max-error, such as 0.1")
        if self.missing == "ignore" and self.method != "refined":
            raise InputError(
                f"--method {self.method} takes absent cells as zero; "
                "use --method refined with --missing ignore"
            )
        sees_all = self.p == 1 or (self.method == "refined" and self.max_scans != 1)
        if self.max_error is not None and not sees_all:
            raise InputError("--max-error needs -p 1, or --method refined with more than one scan")


def take(kind: type[Options], keywords: dict[str, Any]) -> Options:
    """Remove from `keywords` those that are fields of `kind`, and make one of them."""
    own = {f.name: keywords.pop(f.name, None) for f in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in own.items() if value is not None})


def refuse_unknown(keywords: Mapping[str, Any]) -> None:
    if keywords:
        raise TypeError(f"unexpected keyword argument {next(iter(keywords))!r}")


def items(given: object) -> list[Any]:
    """The elements of a sequence, or of text with commas."""
    if isinstance(given, str):
        return [item.strip() for item in given.split(",")]
    return list(given) if isinstance(given, Iterable) else [given]


def names(given: object, flag: str) -> tuple[str, ...]:
    found = tuple(str(name) for name in items(given))
    if not found or not all(found):
        raise InputError(f"{flag} has an empty name: {given!r}")
    if len(set(found)) < len(found):
        raise InputError(f"{flag} has {max(found, key=found.count)!r} twice")
    return found


def whole(given: Any, flag: str, least: int, most: float = math.inf) -> int:
    spelled = isinstance(given, str) and re.fullmatch(r"[0-9]{1,20}", given.strip())
    integral = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not (spelled or integral) or not least <= int(given) <= most:
        span = f"from {least} up" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{flag} takes whole numbers {span}, not {given!r}")
    return int(given)


def share(given: Any, flag: str) -> float:
    try:
        if 0 < float(given) <= 1:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{flag} must be a number in (0, 1], not {given}")


def _ranks(given: object, flag: str) -> tuple[int | str, ...]:
    return tuple("all" if r in ("all", None) else whole(r, flag, 1) for r in items(given))


def _bytes(given: object, flag: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?)i?b?", str(given).strip().lower())
    nbytes = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if nbytes < _SMALLEST_MEMORY:
        raise InputError(f"{flag} is a size of 1m or more, such as 512m or 4g, not {given!r}")
    return nbytes


def _duration(given: Any) -> str:
    return f"{given.total_seconds():f}s" if hasattr(given, "total_seconds") else str(given)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _convert(options: object, name: str, convert: Any) -> None:
    if (given := getattr(options, name)) is not None:
        object.__setattr__(options, name, convert(given, _flag(name)))


def _choice(options: object, name: str, *allowed: str | None) -> None:
    if (given := getattr(options, name)) not in allowed:
        *first, last = filter(None, allowed)
        raise InputError(f"{_flag(name)} is {', '.join(first)} or {last}, not {given!r}")
