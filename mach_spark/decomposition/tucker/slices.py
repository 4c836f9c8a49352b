"""Starting bases for a mostly full tensor, from whole slices of its longest mode.

Slices hold none of the noise that sampling single entries adds, and they go through BLAS. Their
ST-HOSVD gives the bases of the other modes, and one scan then gives that of the longest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.projection import project_with_energies
from mach_spark.distributed.scan import Slices
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.solving import EXACT_GRAM_WIDTH
from mach_spark.tensor import dense
from mach_spark.tensor.accumulator import densify
from mach_spark.tensor.geometry import Shape

_CELLS = 1 << 21  # in all the slices together
_MOST_CELLS = 1 << 22  # For more, their Gram matrices cost more than a sample of entries does.
SLICES_PER_COMPONENT = 8
_NOTICEABLE_SHARE = 1e-4  # of the tensor's energy


@dataclass(frozen=True)
class SliceSample:
    """Whole slices of the longest mode, on the driver."""

    drawn: Tensor


def has_short_modes(shape: Shape) -> bool:
    """Whether the Gram matrix of every mode but the longest is cheap to decompose."""
    return sorted(shape)[-2] <= EXACT_GRAM_WIDTH


def choose_slices(shape: Shape, ranks: Sequence[int], seed: int) -> Slices | None:
    """Return slices from all over the longest mode, or None if they are too large."""
    mode, length = shape.index(max(shape)), max(shape)
    cells = math.prod(shape) // length
    count = min(length // 2, max(_CELLS // cells, SLICES_PER_COMPONENT * ranks[mode]))
    if count * cells > _MOST_CELLS or not has_short_modes(shape):
        return None
    cuts = np.arange(count + 1) * length // count
    return mode, np.random.default_rng(seed).integers(cuts[:-1], cuts[1:])


def bases_of_slices(sample: SliceSample, shape: Shape, widths: Sequence[int]) -> list[np.ndarray]:
    """A basis for each mode of the whole tensor's `shape`. The longest gets an arbitrary one."""
    mode = shape.index(max(shape))
    blocks, box = sample.drawn.blocks.collect(), tuple((0, n) for n in sample.drawn.shape)
    array = densify(blocks, box).values
    others = [own for own in range(array.ndim) if own != mode and widths[own] < array.shape[own]]
    bases = [np.eye(*size) for size in zip(shape, widths, strict=True)]
    for other, basis in dense.sequential_bases(array, widths, others, rough=True).items():
        bases[other] = basis
    return bases


def basis_by_scan(tensor: Tensor, bases: list[np.ndarray], mode: int, rank: int) -> np.ndarray:
    """The basis of `mode`, from the tensor's projection on the other bases.

    A brief, large event can fall between the slices, and so outside those bases. Up to `rank` of
    the slices whose energy they miss most get a column each, so that the next pass sees them whole.
    """
    width = bases[mode].shape[1]
    projection, energies = project_with_energies(tensor, bases, mode)
    values, vectors = projection.right_singular(width)
    held = projection.times(vectors)
    projection.release()
    missed = energies - np.einsum("ir,ir->i", held, held)
    worst = np.argsort(-missed, kind="stable")[: min(rank, len(missed) - width)]
    worst = worst[missed[worst] > 2 * np.median(missed) + _NOTICEABLE_SHARE * energies.sum()]
    basis = dense.orthonormal(held / values, width)
    if not len(worst):
        return basis
    single = np.zeros((len(basis), len(worst)))
    single[worst, np.arange(len(worst))] = 1
    return np.linalg.qr(np.hstack([basis, single]))[0]
