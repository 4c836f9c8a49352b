"""How much of the data one task takes at a time."""

from mach_spark.engine.base import Engine
from mach_spark.tensor.blocks import BLOCK_ENTRIES


def read_entries(engine: Engine) -> int:
    """How many entries a task can decode at once."""
    if engine.budget.task >= 1024 * BLOCK_ENTRIES:
        return 2 * BLOCK_ENTRIES  # Threads then wait less often for the GIL.
    return max(1 << 12, min(BLOCK_ENTRIES, engine.budget.task // 64))


def kept_label_bytes(engine: Engine) -> int:
    """How much of a regular table's labels to keep between scans, where tasks can share them."""
    return engine.budget.task // 32 if engine.shares_memory else 0


def tile_entries(engine: Engine) -> int:
    """How many entries a task can merge or sort at once."""
    most = BLOCK_ENTRIES if engine.shares_memory else 4 * BLOCK_ENTRIES
    return max(1 << 12, min(most, engine.budget.task // 160))


def stack_cells(engine: Engine) -> int:
    """How many cells of thin dense blocks a task can stack into one."""
    return min(3 * BLOCK_ENTRIES, engine.budget.task // 64)


def tile_bytes(engine: Engine) -> int:
    """How large a piece of a factor or of a projection may be."""
    return max(1 << 16, min(16 << 20, engine.budget.task // 32))


def can_accumulate(engine: Engine, nbytes: int) -> bool:
    """Whether every task can hold an accumulator of this size, and the driver their sum."""
    budget = engine.budget
    if engine.shares_memory:
        return nbytes <= budget.task // 2
    return nbytes <= min(budget.task // 4, budget.driver // 16, budget.result // 10)
