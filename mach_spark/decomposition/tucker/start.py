"""Starting bases from MACH's sample, with the sampling noise taken off the Gram diagonals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.matrix import unfolding
from mach_spark.distributed.projection import project
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.solving import EXACT_GRAM_WIDTH
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import SparseBlock

_KRYLOV_STEPS = 4  # a start need not converge


@dataclass(frozen=True)
class Sample:
    """Entries kept with probability p and divided by it, and all that are larger than `bound`."""

    drawn: Tensor
    p: float
    largest: SparseBlock
    bound: float

    @property
    def ordinary(self) -> Tensor:
        """The drawn entries that are not among the largest."""
        limit = self.bound / self.p
        return self.drawn.where(lambda block: np.abs(block.values) <= limit)

    def with_largest(self, ordinary: Tensor) -> Tensor:
        """An unbiased estimate of the full tensor, with far less variance than `drawn`."""
        certain = Tensor.of(ordinary.engine, self.largest, ordinary.shape)
        blocks = ordinary.blocks.union(certain.blocks)
        return replace(ordinary, blocks=blocks, entries=ordinary.entries + certain.entries)


def debiased_bases(
    sample: Sample, widths: Sequence[int], exact: Tensor | None = None
) -> list[np.ndarray]:
    """E[S S'] is X X' plus a diagonal, which sum((1 - p) s^2) over each row estimates.

    The longest mode's basis comes from a projection on the others: of the sample, or of `exact`.
    """
    ordinary = sample.ordinary.cache()
    whole, longest = sample.with_largest(ordinary), ordinary.longest
    modes = [m for m, length in enumerate(whole.shape) if m != longest and widths[m] < length]
    noise = ordinary.slice_energies(modes) if modes else {}
    bases = [np.eye(*size) for size in zip(whole.shape, widths, strict=True)]
    for mode in modes:
        length, width = whole.shape[mode], widths[mode]
        matrix = unfolding(whole, [mode], numbered=False)
        shift = (1 - sample.p) * noise[mode]
        if length <= max(EXACT_GRAM_WIDTH, 4 * width):
            _, vectors = dense.rough_eigenpairs(matrix.gram() - np.diag(shift), width)
        else:
            _, vectors = matrix.shifted_eigenpairs(width, shift, _KRYLOV_STEPS)
        bases[mode] = dense.orthonormal(vectors, width)
    [projection] = project(exact or whole, bases, [longest])
    bases[longest] = projection.left_singular(widths[longest])
    projection.release()
    whole.drop_tiles()
    ordinary.blocks.release()
    return bases
