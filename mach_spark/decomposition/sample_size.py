"""How large a sample to draw."""

import math
from collections.abc import Sequence

from mach_spark.distributed.scan import entry_bytes
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.errors import InputError
from mach_spark.tensor.geometry import Shape

DEFAULT_P = 0.1
_START_ENTRIES = 2_000_000
_FINAL_ENTRIES = 20_000_000
_GUESSED_RANK = 8


def guessed_ranks(shape: Shape) -> Shape:
    return tuple(min(length, _GUESSED_RANK) for length in shape)


def choose_p(
    engine: Engine,
    p: float | str | None,
    shape: Shape,
    ranks: Shape,
    entries: int,
    start_only: bool,
) -> float:
    """`start_only` says that exact passes follow, so that a far smaller sample will do."""
    if isinstance(p, float):
        return p
    least, per_parameter = (_START_ENTRIES, 20) if start_only else (_FINAL_ENTRIES, 500)
    enough = max(least, per_parameter * parameters(shape, ranks))
    if p is None:
        if not start_only or _round_down(enough / entries) >= DEFAULT_P:
            return DEFAULT_P
        chosen, reason = _round_down(enough / entries), "the exact passes need no larger a start"
    else:
        room = engine.budget.driver // 8 // entry_bytes(len(shape))
        chosen = _round_down(min(1.0, min(enough, room) / entries))
        reason = "the memory budget holds no more" if room < enough else "that suits these ranks"
        reason = "all entries fit with ease" if chosen == 1 else reason
    log.info("p = %g, about %s entries, as %s", chosen, f"{chosen * entries:,.0f}", reason)
    return chosen


def _round_down(share: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(share))
    return max(p for digit in (1, 2, 5) if (p := float(f"{digit}e{power}")) <= share * (1 + 1e-9))


def parameters(shape: Shape, ranks: Sequence[int]) -> int:
    return math.prod(ranks) + sum(n * rank for n, rank in zip(shape, ranks, strict=True))


def empty_sample(p: float, entries: int) -> InputError:
    return InputError(
        f"the sample is empty: p = {p:g} kept none of {entries:,} entries; raise `-p`"
    )
