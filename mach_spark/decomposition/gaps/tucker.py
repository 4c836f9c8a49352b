"""Tucker models of the present cells.

Factors start orthonormal, and are not kept so. Turning them would mix components that are well
known with others that are not, and the rows' uncertainty is known only column by column.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from mach_spark.decomposition.descent import Arrays, Sweep, longest_first, replaced
from mach_spark.decomposition.gaps.cp import CpFamily
from mach_spark.decomposition.gaps.family import Family, affordable_rank, ranks_of
from mach_spark.decomposition.gaps.rows import RowSolver
from mach_spark.decomposition.tucker.completion import core_by_conjugate_gradients
from mach_spark.decomposition.tucker.filling import constant, core_in, filled, mean_model
from mach_spark.decomposition.tucker.ranks import capped_ranks
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import Shape, is_dense

_LEAST_SQUARE = 1e-18  # as a share of the squared norm
# The highest rank and the largest core that `auto` tries. A listed entry costs the whole core.
_HIGHEST_DENSE = (32, 1 << 15)
_HIGHEST_SPARSE = (16, 1 << 12)


class TuckerFamily(Family):
    """With offsets, the first column of each factor is constant."""

    def form(self, arrays: Arrays) -> Tucker:
        return Tucker(arrays[-1], arrays[:-1])

    def first_guess(self, tensor: Tensor, ranks: Shape) -> Arrays:
        if is_dense(tensor.entries, math.prod(tensor.shape)):
            return self._cut_to(filled(tensor, mean_model(tensor), ranks), ranks)
        # The compression of a sparse tensor is mostly noise, and CP has a better start.
        cp = CpFamily(self.options, self.offsets)
        rank = max(*ranks, tensor.order) if self.offsets else max(ranks)
        return self._cut_to(cp.form(cp.start(tensor, (rank,) * tensor.order)), ranks)

    def extended(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        if is_dense(tensor.entries, math.prod(tensor.shape)):
            return self._cut_to(filled(tensor, self.form(arrays), ranks), ranks)
        return arrays if ranks == ranks_of(arrays) else self.first_guess(tensor, ranks)

    def reduced(self, arrays: Arrays, ranks: Shape) -> Arrays:
        return self._cut_to(self.form(arrays), ranks)

    def _cut_to(self, model: Tucker | Kruskal, ranks: Shape) -> Arrays:
        """The HOSVD of a model. With offsets, each factor begins with a constant column."""
        bases = []
        for mode, (factor, rank) in enumerate(zip(model.factors, ranks, strict=True)):
            energies, directions = np.linalg.eigh(model.gram(mode))
            unfolding = factor @ (directions * np.sqrt(energies.clip(min=0.0)))
            if self.offsets:
                unfolding -= unfolding.mean(axis=0)
            columns = dense.leading_vectors(unfolding, rank)
            if self.offsets:
                columns = np.hstack([constant(len(factor)), columns])
            bases.append(np.linalg.qr(columns[:, :rank])[0])
        return [*bases, core_in(model, bases)]

    def sweep(self, solver: RowSolver) -> Sweep:
        def sweep(arrays: Arrays) -> Iterator[tuple[Arrays, float]]:
            factors = arrays[:-1]
            core = self.better_core(solver, self.form(arrays))
            for mode in longest_first(solver.tensor.shape):
                free = np.ones(core.shape[mode], bool)
                free[0] = not self.offsets or len(free) == 1
                factor, lengths = solver.solve(Tucker(core, factors), mode, free)
                core = dense.mode_product(core, np.diag(lengths), mode)
                factors = replaced(factors, mode, factor)
                yield [*factors, core], solver.error

        return sweep

    def better_core(self, solver: RowSolver, model: Tucker) -> np.ndarray:
        expected = self.expected_squares(model.core).clip(min=_LEAST_SQUARE * solver.tensor.norm**2)
        return core_by_conjugate_gradients(solver.tensor, model, solver.noise / expected)

    def expected_squares(self, core: np.ndarray) -> np.ndarray:
        """The prior variance of each entry: the mean square of the weakest slice that it is in."""
        slices = [dense.slice_energies(core, m) * r / core.size for m, r in enumerate(core.shape)]
        return functools.reduce(np.minimum.outer, slices)

    def offset_ranks(self, shape: Shape) -> Shape:
        return tuple(min(2, length) for length in shape)

    def highest_ranks(self, tensor: Tensor) -> Shape:
        mostly_full = is_dense(tensor.entries, math.prod(tensor.shape))
        rank, cells = _HIGHEST_DENSE if mostly_full else _HIGHEST_SPARSE
        return capped_ranks(tensor.shape, min(rank, affordable_rank(tensor)), cells)
