"""Where a tensor is solved, and how its singular vectors are found."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from mach_spark import words
from mach_spark.engine.base import AUTOMATIC, Engine
from mach_spark.engine.local import thread_pools
from mach_spark.engine.planner.sizes import can_accumulate
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.products import projection_width

EXACT_GRAM_WIDTH = 1500  # above this, a full eigendecomposition is slower than iterating
_SMALL_TENSOR = 256 << 20  # above this, scans by executors beat moving it to the driver
_SMALL_GRAM = 1 << 32  # multiplications, for the Gram matrix of a projection


def should_collect(engine: Engine, nbytes: int, what: str, *, is_sample: bool) -> bool:
    """Whether to bring a distributed tensor to the driver and solve it there."""
    if engine.shares_memory:
        return False
    if engine.forced != AUTOMATIC:
        engine.announce(f"{what} stays distributed, as --svd mllib or --mode-product join asks")
        return False
    room = min(engine.budget.driver // 4, engine.budget.result * 3 // 4)
    room = room if is_sample else min(room, _SMALL_TENSOR)
    fits = nbytes <= room
    where = "is collected to the driver" if fits else "stays distributed"
    engine.announce(
        f"{what} {where}, as its {words.size(nbytes)} is "
        f"{'within' if fits else 'above'} the limit of {words.size(room)}"
    )
    return fits


def uses_mllib(engine: Engine) -> bool:
    """Whether singular vectors come from MLlib's computeSVD."""
    if engine.forced.mllib:
        engine.announce("singular vectors by MLlib's distributed computeSVD, as --svd mllib asks")
    elif not engine.shares_memory:
        engine.announce("singular vectors by distributed Gram products, in fewer jobs than MLlib's")
    return engine.forced.mllib


def forms_gram(engine: Engine, width: int) -> bool:
    """Whether to form a Gram matrix this wide, and not only multiply by it."""
    return width <= EXACT_GRAM_WIDTH and can_accumulate(engine, width * width * FLOAT * 2)


def driver_threads(shape: Shape, ranks: Sequence[int]) -> AbstractContextManager:
    """BLAS threads gain nothing on small matrices, and spin on the cores that tasks need."""
    widths = [projection_width(ranks, mode) for mode in range(len(shape))]
    work = max(n * width * min(n, width) for n, width in zip(shape, widths, strict=True))
    return thread_pools().limit(limits=1) if work < _SMALL_GRAM else nullcontext()
