"""The ranks that a solver works with, and whether they fit in memory."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.models.fit import Fit
from mach_spark.options.fit import AskedRanks, Rank
from mach_spark.tensor.geometry import FLOAT, Shape, is_dense
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.products import projection_width

# Caps on oversampling. They depend on the tensor alone, so that every engine finds the same model.
_PROJECTION_ELEMENTS = 1 << 24
_GRAM_WIDTH = 1024
_SPARSE_WIDTH = 512  # each entry of a sparse tensor costs this many multiplications
_LEAST_EXTRA = 2
_SMALL_CORE = 1 << 12


@dataclass(frozen=True)
class Ranks:
    """An uncompressed mode needs no more components than the product of the other ranks."""

    working: Shape
    uncompressed: tuple[int, ...] = ()


def check_ranks(asked: AskedRanks, layout: Layout) -> Ranks:
    return working_ranks(ranks_by_mode(asked, layout), layout.shape)


def ranks_by_mode(asked: AskedRanks, layout: Layout) -> tuple[Rank, ...]:
    """A single number is cut to each mode's length, and a mode that is not named gets "auto"."""
    if isinstance(asked, dict):
        named = {layout.mode(name): rank for name, rank in asked.items()}
        if len(named) < len(asked):
            raise InputError(f"`--ranks` names a mode twice: {', '.join(asked)}")
        asked = tuple(named.get(mode, "auto") for mode in range(len(layout.axes)))
    elif len(asked) == 1:
        [only] = asked
        asked = tuple(only if isinstance(only, str) else min(only, n) for n in layout.shape)
    if len(asked) != len(layout.axes):
        raise InputError(
            f"`--ranks` has {words.plural(len(asked), 'rank')}, but the tensor has "
            f"{len(layout.axes)} modes: {', '.join(layout.names)}"
        )
    for rank, axis in zip(asked, layout.axes, strict=True):
        if isinstance(rank, int) and rank > axis.size:
            noun = "index" if axis.labels is None else "label"
            counted = words.plural(axis.size, noun).replace("indexs", "indices")
            raise InputError(
                f"rank {rank} is larger than mode {axis.name!r}, which has {counted}; "
                f"use {axis.size} or 'all'"
            )
    return asked


def working_ranks(asked: Sequence[int | str], shape: Shape) -> Ranks:
    uncompressed = tuple(mode for mode, rank in enumerate(asked) if rank == "all")
    working = [shape[mode] if rank == "all" else int(rank) for mode, rank in enumerate(asked)]
    if uncompressed:
        longest = max(uncompressed, key=shape.__getitem__)
        working[longest] = min(shape[longest], projection_width(working, longest))
    return Ranks(tuple(working), uncompressed)


def capped_ranks(shape: Shape, most: int, core_cells: int) -> Shape:
    return attainable(even_ranks(shape, most, core_cells))


def even_ranks(shape: Shape, most: int, core_cells: int) -> Shape:
    """Ranks as even and as near `most` as the modes allow, in a core of at most `core_cells`."""
    ranks = [1] * len(shape)
    for rank, mode in itertools.product(range(2, most + 1), range(len(shape))):
        if rank <= shape[mode] and rank * projection_width(ranks, mode) <= core_cells:
            ranks[mode] = rank
    return tuple(ranks)


def attainable(ranks: Sequence[int]) -> Shape:
    """No mode of a core has a higher rank than the product of the others."""
    return tuple(min(int(rank), projection_width(ranks, mode)) for mode, rank in enumerate(ranks))


def ranks_note(ranks: Sequence[Rank], capped: bool | None, record: Fit) -> tuple[str, ...]:
    """State the ranks that were chosen.

    `capped` says whether they are the most that were tried, and is None if all were given.
    """
    if capped is None:
        return ()
    chose = f"chose --ranks {','.join(map(str, ranks))}"
    if capped:
        return (f"{chose}, the most that were tried; higher ranks may find more patterns",)
    if record.held_out is not None:
        return (f"{chose}, as higher ones do no better on held-out cells",)
    return (f"{chose}, as further components are weak or no stronger than noise",)


def halved(ranks: Sequence[int]) -> Shape:
    """Ranks of at most half the highest one."""
    return attainable([min(rank, max(ranks) // 2) for rank in ranks])


def oversampled(shape: Shape, ranks: Sequence[int], entries: int) -> Shape:
    """2r + 4 components in each mode, up to r + 12, or fewer where projections grow too large."""
    widths = [
        min(length, 2 * rank + 4, rank + 12) for length, rank in zip(shape, ranks, strict=True)
    ]
    sparse = not is_dense(entries, math.prod(shape))

    def too_large(mode: int) -> bool:
        width = projection_width(widths, mode)
        return (
            shape[mode] * width > _PROJECTION_ELEMENTS
            or min(shape[mode], width) > _GRAM_WIDTH
            or (sparse and width > _SPARSE_WIDTH)
        )

    while any(map(too_large, range(len(shape)))):
        # With many modes, even a few extra components in each multiply to a huge core.
        extra = 0 if math.prod(widths) > max(_SMALL_CORE, 8 * math.prod(ranks)) else _LEAST_EXTRA
        roomy = [mode for mode, rank in enumerate(ranks) if widths[mode] > rank + extra]
        if not roomy:
            break
        widths[max(roomy, key=lambda mode: widths[mode] / ranks[mode])] -= 1
    return tuple(widths)


def check_model_memory(
    engine: Engine, shape: Shape, ranks: Ranks, widths: Shape | None = None
) -> None:
    """Refuse ranks whose factors, core and Gram matrices the driver could not hold."""
    widths = widths or ranks.working
    factors = sum(length * width for length, width in zip(shape, widths, strict=True))
    gram = max(min(n, w := projection_width(widths, m)) * w for m, n in enumerate(shape))
    stored = math.prod(shape[m] if m in ranks.uncompressed else r for m, r in enumerate(widths))
    engine.budget.check_memory(
        FLOAT * (3 * factors + 5 * gram + 3 * stored),
        f"a model of shape {words.dims(shape)} at ranks {words.dims(ranks.working)}",
        "lower the ranks",
    )
