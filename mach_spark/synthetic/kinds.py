"""The kinds of synthetic tensor, and the checks of their sizes."""

import math
from typing import Any

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.options.checks import split_items, whole_number
from mach_spark.synthetic.fleet import MOST_STEPS, Fleet
from mach_spark.synthetic.kernel import Kernel
from mach_spark.synthetic.sparse import Sparse
from mach_spark.synthetic.workload import Workload
from mach_spark.tensor.geometry import Shape

SHAPES = {"kernel": (200, 200, 200), "monitoring": (48, 8, 2016), "sparse": (20000, 5000, 100)}
_MOST_ENTRIES = 10**12
_SPARSE_ENTRIES = 10**6


def checked_shape(kind: str, given: Any) -> Shape:
    if kind not in SHAPES:
        raise InputError(f"the kind of data is kernel, monitoring or sparse, not {kind!r}")
    lengths = split_items(SHAPES[kind] if given is None else given)
    shape = tuple(whole_number(length, "`--shape`", 1, 2**31 - 1) for length in lengths)
    if len(shape) < 2:
        raise InputError("`--shape` needs at least two lengths, such as 200,200,200")
    if kind == "monitoring" and (len(shape) != 3 or shape[2] > MOST_STEPS):
        raise InputError(
            f"`--shape` of monitoring data is hosts,metrics,steps, "
            f"with at most {MOST_STEPS:,} steps"
        )
    return shape


def checked_entries(kind: str, shape: Shape, given: Any) -> int:
    entries = cells = math.prod(shape)
    if given is not None and kind != "sparse":
        raise InputError(f"`--entries` is for sparse data; {kind} data fills its `--shape`")
    if given is not None:
        entries = whole_number(given, "`--entries`", 1)
    elif kind == "sparse":
        entries = min(_SPARSE_ENTRIES, max(1, cells // 100))
    if entries > cells:
        raise InputError(f"`--entries` {entries:,} is more than the {cells:,} cells of `--shape`")
    if entries > _MOST_ENTRIES:
        raise InputError(f"{entries:,} entries are too many; the most is {_MOST_ENTRIES:,}")
    return entries


def make_workload(
    kind: str, shape: Shape, entries: int, seed: int, indices: bool, engine: Engine
) -> Workload:
    if kind == "kernel":
        return Kernel(shape)
    nbytes = 48 * sum(shape) if kind == "sparse" else 768 * sum(shape[:2])
    engine.budget.check_memory(nbytes, f"modes of {words.dims(shape)}", "shorten them")
    if kind == "sparse":
        return Sparse(shape, entries, seed)
    return Fleet(shape, seed, labelled=not indices)
