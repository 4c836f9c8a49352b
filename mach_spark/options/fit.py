"""What to sample and what to fit."""

from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.options.checks import check_choice, convert, parse_share, split_items, whole_number

MAX_SEED = 2**31 - 1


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
        convert(self, "ranks", _ranks)
        convert(self, "max_error", parse_share)
        convert(self, "max_scans", lambda given, flag: whole_number(given, flag, 1))
        check_choice(self, "method", "refined", "hooi", "hosvd")
        check_choice(self, "missing", None, "zero", "ignore")
        check_choice(self, "svd", "auto", "mllib")
        check_choice(self, "mode_product", "auto", "join")
        if (self.ranks is None) == (self.max_error is None):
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


def _ranks(given: object, flag: str) -> tuple[int | str, ...]:
    return tuple(
        "all" if r in ("all", None) else whole_number(r, flag, 1) for r in split_items(given)
    )


@dataclass(frozen=True)
class UpdateOptions(SampleOptions):
    forget: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "forget", parse_share(self.forget, "`--forget`"))
