"""A window of new data, as the update of any kind of model takes it."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.errors import InputError
from mach_spark.tensor.layout import Scaling
from mach_spark.tensor.sampling import HashSampler


@dataclass(frozen=True)
class Window:
    """New entries, and for each of their indices the index in the widened model."""

    tensor: Tensor
    sample: Tensor | None
    positions: list[np.ndarray]
    time: int


def make_window(
    new: Tensor,
    scaling: Scaling | None,
    positions: list[np.ndarray],
    time: int,
    sampler: HashSampler | None,
) -> Window:
    """The new entries in the model's units, with exact totals, and on the driver if small."""
    blocks = new.blocks if scaling is None else new.blocks.map(scaling.at(positions).apply)
    found = scan(new.engine, blocks.cache(), new.shape, ScanOptions(sampler))
    if not math.isfinite(found.tensor.norm):
        raise InputError("the new values are too large for the model's scale")
    sample = found.sample if found.sample and found.sample.entries else None
    sample = sample and sample.collect_if_small("the sample", is_sample=True)
    return Window(found.tensor.collect_if_small("the window"), sample, positions, time)
