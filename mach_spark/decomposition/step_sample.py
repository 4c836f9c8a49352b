"""A sample of whole steps, on which the fit of a mostly full window starts.

Whole steps go through BLAS, which a sample of single entries does not. A step is kept with a
probability that grows with its energy (Drineas, Kannan and Mahoney, 2006), so that a brief, large
event is neither missed nor counted many times.
"""

import numpy as np

from mach_spark.decomposition.tucker.slices import SLICES_PER_COMPONENT
from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.norms import safe_scale


def sample_steps(
    window: Tensor, time: int, p: float, rank: int, seed: int
) -> tuple[Tensor | None, np.ndarray | None]:
    """Return a sample with the window's expected Gram matrices, and the steps that it has.

    An ordinary step is kept with probability p. There is no sample if most steps would be in it.
    """
    length = window.shape[time]
    p = max(p, SLICES_PER_COMPONENT * rank / length)
    energies = window.scaled(safe_scale(window.norm)).slice_energies([time])[time]
    ordinary = np.median(energies) or np.finfo(float).tiny
    chances = np.clip(energies, ordinary, ordinary / min(p, 1)) / ordinary * p
    steps = np.flatnonzero(np.random.default_rng(seed).random(length) < chances)
    if not 0 < 2 * len(steps) <= length:
        return None, None
    gains = chances[steps].reshape([-1 if m == time else 1 for m in range(window.order)]) ** -0.5

    def weighted(block: Block) -> Block:
        return block.with_values(block.values * block.look_up(gains))

    part = window.take(time, steps).map(weighted).cache()
    return scan(part.engine, part.blocks, part.shape, ScanOptions()).tensor, steps
