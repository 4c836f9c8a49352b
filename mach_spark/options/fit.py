"""What to sample and what to fit."""

from collections.abc import Mapping
from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.options.checks import check_choice, convert, parse_share, split_items, whole_number

MAX_SEED = 2**31 - 1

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
    max_scans: int | None = None
    svd: str = "auto"
    mode_product: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        convert(self, "ranks", _ranks)
        convert(self, "max_error", parse_share)
        convert(self, "max_scans", lambda given, flag: whole_number(given, flag, 1))
        check_choice(self, "method", "refined", "hooi", "hosvd")
        check_choice(self, "missing", None, "zero", "ignore")
        check_choice(self, "svd", "auto", "mllib")
        check_choice(self, "mode_product", "auto", "join")
        if self.ranks in (None, ("auto",)):
            object.__setattr__(self, "ranks", ("auto",) if self.max_error is None else None)
        elif self.max_error is not None:
            raise InputError("give either `--ranks`, such as 4,4,4, or `--max-error`, such as 0.1")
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
