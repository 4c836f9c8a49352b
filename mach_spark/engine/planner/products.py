"""How a tensor is multiplied by factors: which are broadcast, and where the result is summed."""

from collections.abc import Sequence

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.engine.planner.sizes import can_accumulate
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.products import projection_width

_LARGEST_BROADCAST = 1 << 30


def joined_mode(engine: Engine, shape: Shape, ranks: Sequence[int], target: int) -> int | None:
    """The mode whose factor is joined with the entries, if any. Others are broadcast."""
    others = [mode for mode in range(len(shape)) if mode != target]
    largest = max(others, key=lambda mode: shape[mode] * ranks[mode])
    nbytes = shape[largest] * ranks[largest] * FLOAT
    limit = words.size(room := min(engine.budget.task // 4, _LARGEST_BROADCAST))
    if nbytes > room and not engine.shares_memory:
        engine.announce(
            f"keyed join with reduceByKey for mode {largest + 1}, as its factor of "
            f"{words.size(nbytes)} is above the broadcast limit of {limit}"
        )
        return largest
    longest = shape.index(max(shape))
    if engine.forced.join and longest != target:
        engine.announce(
            f"keyed join with reduceByKey for mode {longest + 1}, as --mode-product join "
            "asks; the smaller factors are broadcast"
        )
        return longest
    if not engine.forced.join and not engine.shares_memory:
        engine.announce(f"broadcast of the factors that are within the limit of {limit}")
    return None


def summed_modes(
    engine: Engine, shape: Shape, ranks: Sequence[int], modes: Sequence[int]
) -> list[int]:
    """The modes whose projections are summed on the driver. The others stay in row blocks."""
    sizes = {mode: shape[mode] * projection_width(ranks, mode) * FLOAT for mode in modes}
    summed: list[int] = []
    for mode in sorted(modes, key=sizes.__getitem__):
        if joined_mode(engine, shape, ranks, mode) is not None or engine.forced.join:
            continue
        if can_accumulate(engine, sum(sizes[other] for other in [*summed, mode])):
            summed.append(mode)
        else:
            engine.announce(f"mode {mode + 1}'s projection stays in row blocks, too large to sum")
    return summed


def keeps_rows(projection: int, tensor: int) -> bool:
    """Whether to keep a projection's row blocks, given the bytes of both, or compute anew."""
    return 4 * projection <= tensor
