"""CP models of the present cells."""

import math
from collections.abc import Iterator

import numpy as np

from mach_spark.decomposition.core_starts import CoreProblem, affordable_core
from mach_spark.decomposition.cp.als import start_on_core
from mach_spark.decomposition.cp.renewal import pruned
from mach_spark.decomposition.descent import Arrays, Sweep, longest_first, replaced
from mach_spark.decomposition.gaps.family import Effort, Family, affordable_rank
from mach_spark.decomposition.gaps.means import mean_over
from mach_spark.decomposition.gaps.rows import RowSolver, rows_fit
from mach_spark.decomposition.tucker.filling import filled, mean_model
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal, normalized, unit_columns
from mach_spark.models.form import residual_energy
from mach_spark.tensor.geometry import Shape, is_dense

_LEAST_WEIGHT = 1e-9  # as a share of the norm; a component of none would have no equations
_RIVALS = 3  # random components that compete with the others
_CONTEST = Effort(3e-4, 3, 15)


class CpFamily(Family):
    """With offsets, component n is constant in all modes but n."""

    shares_rank = True

    def form(self, arrays: Arrays) -> Kruskal:
        return Kruskal(arrays[-1], arrays[:-1])

    def first_guess(self, tensor: Tensor, ranks: Shape) -> Arrays:
        arrays = _arrays(mean_model(tensor))
        if self.offsets:
            arrays = self.roughly(tensor, _arrays(self._label_means(tensor))).best
        return self.extended(tensor, arrays, ranks)

    def extended(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        if is_dense(tensor.entries, math.prod(tensor.shape)):
            return _arrays(self._on_core(tensor, self.form(arrays), ranks[0]))
        # The compression of a sparse tensor is mostly noise, and random starts do better.
        return self._contested(tensor, self.form(arrays), ranks[0])

    def reduced(self, arrays: Arrays, ranks: Shape) -> Arrays:
        """Keep any offsets, and the most useful of the other components."""
        offsets, others = self._parts(self.form(arrays))
        return _arrays(offsets.plus(pruned(others, ranks[0] - len(offsets.weights))))

    def _parts(self, model: Kruskal) -> tuple[Kruskal, Kruskal]:
        """The components that are offsets, and the others."""
        count = len(model.factors) if self.offsets else 0
        return model.components(range(count)), model.components(range(count, len(model.weights)))

    def _label_means(self, tensor: Tensor) -> Kruskal:
        """A first guess of the offsets, which share the overall mean between them."""
        modes = range(tensor.order)
        shared = tensor.mean() * (1 - 1 / tensor.order)
        factors = [np.ones((length, tensor.order)) for length in tensor.shape]
        for mode in modes:
            others = tuple(other for other in modes if other != mode)
            factors[mode][:, mode] = mean_over(tensor, others).table.ravel() - shared
        if self.options.non_negative:
            factors = [factor.clip(min=0.0) for factor in factors]
        units, lengths = zip(*map(unit_columns, factors), strict=True)
        return Kruskal(np.prod(lengths, axis=0), list(units))

    def _on_core(self, tensor: Tensor, model: Kruskal, rank: int) -> Kruskal:
        """Fit the data with `model` in the gaps, as a tensor without gaps is started."""
        kept, others = self._parts(model)
        if rank == len(kept.weights):
            return kept
        widths = affordable_core(tensor, (rank,) * tensor.order)
        compressed = filled(tensor, model, widths, part=others)
        problem = CoreProblem.around(tensor, compressed, self.options)
        weights, factors = normalized(start_on_core(problem, rank - len(kept.weights)), 0)
        # Components that the core is too small for are random, and as heavy as the lightest other.
        lightest = weights[weights > 0].min(initial=weights.max())
        return kept.plus(Kruskal(problem.unit * np.maximum(weights, lightest), factors))

    def _contested(self, tensor: Tensor, model: Kruskal, rank: int) -> Arrays:
        """Add more random components than there is room for, sweep, and keep the most useful."""
        rivals = range(_RIVALS, -1, -1)
        room = next((n for n in rivals if rows_fit(tensor, (rank + n,) * tensor.order)), 0)
        count = rank + room - len(model.weights)
        if not count:
            return _arrays(model)
        rng = np.random.default_rng([self.options.seed, rank, count])
        columns = [rng.standard_normal((length, count)) for length in tensor.shape]
        # A lean towards one sign in the shortest mode finds what the others share across it.
        columns[int(np.argmin(tensor.shape))] += 1.0
        if self.options.non_negative:
            columns = [np.square(column) for column in columns]
        missed = residual_energy(tensor, model) * math.prod(tensor.shape) / tensor.entries
        weights = np.full(count, math.sqrt(missed / count))
        wider = model.plus(Kruskal(weights, [unit_columns(column)[0] for column in columns]))
        swept = self.roughly(tensor, _arrays(wider), _CONTEST).best
        return self.roughly(tensor, self.reduced(swept, (rank,) * tensor.order)).best

    def sweep(self, solver: RowSolver) -> Sweep:
        least = _LEAST_WEIGHT * solver.tensor.norm

        def sweep(arrays: Arrays) -> Iterator[tuple[Arrays, float]]:
            weights, factors = self.form(arrays)
            for mode in longest_first(solver.tensor.shape):
                model = Kruskal(np.where(np.abs(weights) < least, least, weights), factors)
                factor, lengths = solver.solve(model, mode, self._free(model, mode))
                weights = model.weights * lengths
                factors = replaced(factors, mode, factor)
                yield [*factors, weights], solver.error

        return sweep

    def _free(self, model: Kruskal, mode: int) -> np.ndarray:
        free = np.ones(len(model.weights), bool)
        if self.offsets:
            free[: len(model.factors)] = False
            free[mode] = True
        return free

    def offset_ranks(self, shape: Shape) -> Shape:
        return (len(shape),) * len(shape)

    def highest_ranks(self, tensor: Tensor) -> Shape:
        affordable = affordable_rank(tensor)
        # No tensor needs more components than it has fibres along its longest mode.
        fibres = math.prod(tensor.shape) // max(tensor.shape)
        return (min(affordable, fibres),) * tensor.order


def _arrays(model: Kruskal) -> Arrays:
    return [*model.factors, model.weights]
