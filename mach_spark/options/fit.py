"""What to sample and what to fit."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mach_spark.errors import InputError
from mach_spark.options.checks import (
    check_choice,
    convert,
    parse_share,
    parse_switch,
    split_items,
    whole_number,
)

MAX_SEED = 2**31 - 1
_FEWEST_SCANS = 3  # for the kinds that start from a Tucker fit: two for that, and one of their own
_LEAST_QUANTIZED_ERROR = 1e-6  # A fit knows its own error to about a tenth of this.

Rank = int | str  # a number, "all" or "auto"
AskedRanks = tuple[Rank, ...] | dict[str, Rank]  # one for all modes, one for each, or some by name


@dataclass(frozen=True)
class SampleOptions:
    """The sample. A `p` of None is the command's own default."""

    p: float | str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        convert(self, "seed", lambda given, flag: whole_number(given, flag, 0, MAX_SEED))
        if self.p not in (None, "auto"):
            object.__setattr__(self, "p", parse_share(self.p, "`-p`"))


@dataclass(frozen=True)
class FitOptions(SampleOptions):
    """What to fit, and how. `ranks` is None only where `max_error` decides them."""

    ranks: AskedRanks | None = None
    max_error: float | None = None
    method: str = "refined"
    missing: str | None = None
    penalty: float | str = "auto"
    max_scans: int | None = None
    svd: str = "auto"
    mode_product: str = "auto"
    kind: str = "tucker"
    non_negative: bool = False
    wavelet: str | None = None
    quantize: bool = False
    detector: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        convert(self, "ranks", _ranks)
        convert(self, "max_error", parse_share)
        convert(self, "max_scans", lambda given, flag: whole_number(given, flag, 1))
        check_choice(self, "method", "refined", "hooi", "hosvd")
        check_choice(self, "missing", None, "zero", "ignore")
        convert(self, "penalty", _penalty)
        if self.penalty != "auto" and self.missing != "ignore":
            raise InputError("`--penalty` is for a fit with gaps; add `--missing ignore`")
        check_choice(self, "svd", "auto", "mllib")
        check_choice(self, "mode_product", "auto", "join")
        check_choice(self, "kind", "tucker", "cp")
        convert(self, "non_negative", parse_switch)
        convert(self, "quantize", parse_switch)
        convert(self, "detector", parse_switch)
        convert(self, "wavelet", lambda given, _: str(given).lower())
        if self.ranks in (None, ("auto",)):
            object.__setattr__(self, "ranks", ("auto",) if self.max_error is None else None)
        elif self.max_error is not None and self.variant is None:
            raise InputError("give either `--ranks`, such as 4,4,4, or `--max-error`, such as 0.1")
        self._check_quantize()
        self._check_variant()
        if self.missing == "ignore" and self.method != "refined":
            raise InputError(
                f"`--method {self.method}` takes absent cells as zero; "
                "use `--method refined` with `--missing ignore`"
            )
        sees_all = self.p == 1 or (self.method == "refined" and self.max_scans != 1)
        if self.max_error is not None and not sees_all:
            raise InputError(
                "`--max-error` needs `-p 1`, or `--method refined` with more than one scan"
            )

    @property
    def variant(self) -> str | None:
        """The option that asks for more than a plain Tucker model, as an error names it."""
        if self.kind == "cp":
            return "`--kind cp`"
        if self.non_negative:
            return "`--non-negative`"
        if self.wavelet is not None:
            return "`--wavelet`"
        return "`--quantize`" if self.quantize else None

    def plain(self, **changes: Any) -> "FitOptions":
        """The options of the plain Tucker fit that another kind starts from."""
        plain: dict[str, Any] = {
            "kind": "tucker",
            "non_negative": False,
            "wavelet": None,
            "quantize": False,
        }
        return replace(self, max_error=None, **plain, **changes)

    def _check_quantize(self) -> None:
        if not self.quantize:
            return
        if self.variant != "`--quantize`":
            raise InputError(f"`--quantize` is for plain Tucker models, not {self.variant}")
        if self.max_error is None:
            raise InputError("`--quantize` needs an error to keep, such as `--max-error 0.05`")
        if self.max_error < _LEAST_QUANTIZED_ERROR:
            raise InputError(
                f"`--quantize` can't be sure of an error below {_LEAST_QUANTIZED_ERROR:g}; raise "
                "`--max-error`"
            )
        if self.max_scans is not None:
            raise InputError(
                "`--quantize` scans until it has measured that the error is kept; leave out "
                "`--max-scans`"
            )

    def _check_variant(self) -> None:
        if (variant := self.variant) is None:
            return
        if self.wavelet is not None and (self.kind == "cp" or self.non_negative):
            raise InputError(f"`--wavelet` needs orthogonal factors, so it can't go with {variant}")
        if self.max_error is not None and (self.kind == "cp" or self.non_negative):
            raise InputError(f"`--max-error` can't choose the ranks for {variant}; leave it out")
        if self.method != "refined":
            raise InputError(f"`--method {self.method}` is for plain Tucker models, not {variant}")
        if self.max_scans is not None and self.max_scans < _FEWEST_SCANS:
            raise InputError(f"{variant} needs {_FEWEST_SCANS} scans or more; raise `--max-scans`")


def _penalty(given: Any, flag: str) -> float | str:
    if given == "auto":
        return given
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(given, bool) and 0 <= float(given) < math.inf:
            return float(given)
    raise InputError(f"{flag} must be 'auto' or a number from 0 up, not {given!r}")


def _ranks(given: object, flag: str) -> AskedRanks:
    if isinstance(given, Mapping):
        return {str(name): _rank(rank, flag) for name, rank in given.items()}
    items = split_items(given)
    named = [item.rpartition("=") for item in items if isinstance(item, str) and "=" in item]
    if not named:
        return tuple(_rank(item, flag) for item in items)
    ranks = {name.strip(): _rank(rank.strip(), flag) for name, _, rank in named}
    if len(ranks) < len(items):
        raise InputError(f"{flag} takes each mode's name once, as in host=4,time=8, not {given!r}")
    return ranks


def _rank(given: object, flag: str) -> Rank:
    if given is None or (isinstance(given, str) and given in ("all", "auto")):
        return given or "all"
    return whole_number(given, flag, 1)
