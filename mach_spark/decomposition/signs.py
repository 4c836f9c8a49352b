"""Refuse data that a non-negative model can't describe."""

import numpy as np

from mach_spark import words
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.source import TensorSource
from mach_spark.tensor.blocks import Block


def refuse_standardized(source: TensorSource) -> None:
    if source.standardize or source.layout.scaling is not None:
        raise InputError(
            "`--non-negative` can't apply with `--standardize`, since every value below its mean "
            "gets a negative z-score; leave out one of the two"
        )


def refuse_negative(tensor: Tensor, source: TensorSource) -> None:
    """This takes one scan."""
    with step("looking for negative values"):
        found = tensor.blocks.flat_map(_negatives).collect()
    if found:
        least, index, _ = min(found)
        pairs = zip(source.layout.axes, index, strict=True)
        cell = ", ".join(f"{axis.name}={axis.text(slice(i, i + 1))[0]}" for axis, i in pairs)
        count = words.plural(sum(own for *_, own in found), "negative value")
        raise InputError(
            f"`--non-negative` can't apply, since such a model is never below zero and "
            f"{source.place} has {count}, down to {least:g} at {cell}; leave the option out, or "
            "if those stand for no reading, name them in `--absent-values`"
        )


def _negatives(block: Block) -> list[tuple[float, list[int], int]]:
    """If the block has any: the least, its coordinates, and how many there are."""
    if block.values.min(initial=0.0) >= 0:
        return []
    below = block.entries(block.values < 0)
    least = int(np.argmin(below.values))
    return [(float(below.values[least]), below.index[:, least].tolist(), below.count)]
