"""CP models of the present cells."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mach_spark.decomposition.compressed import CoreProblem, affordable_core
from mach_spark.decomposition.cp.als import start_on_core
from mach_spark.decomposition.cp.renewal import pruned
from mach_spark.decomposition.descent import Arrays, Descent, Sweep, longest_first, replaced
from mach_spark.decomposition.gaps.family import Family
from mach_spark.decomposition.gaps.filling import constant, filled, mean_model, missed_by
from mach_spark.decomposition.gaps.rows import RowSolver
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal, normalized, unit_columns
from mach_spark.tensor.geometry import Shape, is_dense

_HIGHEST_RANKS = (16, 48)  # for `auto`, which within these keeps a scan to `_WORK`
_WORK = 1 << 31  # multiplications
_LEAST_WEIGHT = 1e-9  # as a share of the norm; a component of none would have no equations
_RIVALS = 3  # random components that compete with the others in a renewal
_RENEWAL_SWEEPS = 15
_RENEWED = 0.8  # A renewal is kept if it leaves less than this share of the squared error.


class CpFamily(Family):
    """With offsets, component n is constant in all modes but n."""

    shares_rank = True

    def form(self, arrays: Arrays) -> Kruskal:
        return Kruskal(arrays[-1], arrays[:-1])

    def start(self, tensor: Tensor, ranks: Shape) -> Arrays:
        model = mean_model(tensor)
        if self.offsets:
            weights = np.repeat(model.weights / tensor.order, tensor.order)
            flat = [constant(length, tensor.order) for length in tensor.shape]
            model = self.form(self.warmed_up(tensor, [*flat, weights]).best)
        return self._grown(tensor, model, ranks[0])

    def resized(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        model = self.form(arrays)
        if ranks[0] > len(model.weights):
            return self._grown(tensor, model, ranks[0])
        return _arrays(self._pruned(model, ranks[0]))

    def _grown(self, tensor: Tensor, model: Kruskal, rank: int) -> Arrays:
        """Fit the data with `model` in the gaps, as a tensor without gaps is fitted."""
        widths = affordable_core(tensor, (rank,) * tensor.order)
        if not self.offsets:
            model = self._of_core(
                CoreProblem.around(tensor, filled(tensor, model, widths), self.options), rank
            )
        elif rank > len(model.weights):
            problem = CoreProblem.around(tensor, missed_by(tensor, model, widths), self.options)
            model = model.plus(self._of_core(problem, rank - len(model.weights)))
        descent = self.warmed_up(tensor, _arrays(model))
        # The compression of a sparse tensor is so noisy that it may lack whole components.
        while not is_dense(tensor.entries, math.prod(tensor.shape)):
            renewed = self._renewed(tensor, descent)
            if renewed.error >= _RENEWED * descent.error:
                break
            descent = renewed
        return descent.best

    def _of_core(self, problem: CoreProblem, rank: int) -> Kruskal:
        """Components that the core is too small for start at random, as heavy as the lightest."""
        weights, factors = normalized(start_on_core(problem, rank), 0)
        lightest = weights[weights > 0].min(initial=weights.max())
        return Kruskal(problem.unit * np.maximum(weights, lightest), factors)

    def _renewed(self, tensor: Tensor, descent: Descent) -> Descent:
        """Add random components as large as the error, sweep, and drop the least useful."""
        model = self.form(descent.best)
        rng = np.random.default_rng([self.options.seed, descent.sweeps, len(model.weights)])
        columns = [rng.standard_normal((length, _RIVALS)) for length in tensor.shape]
        if self.options.non_negative:
            columns = [np.square(column) for column in columns]
        missed = descent.error * tensor.norm**2 * math.prod(tensor.shape) / tensor.entries
        weights = np.full(_RIVALS, math.sqrt(missed / _RIVALS))
        wider = model.plus(Kruskal(weights, [unit_columns(column)[0] for column in columns]))
        wider = self.form(self.warmed_up(tensor, _arrays(wider), _RENEWAL_SWEEPS).best)
        return self.warmed_up(tensor, _arrays(self._pruned(wider, len(model.weights))))

    def _pruned(self, model: Kruskal, rank: int) -> Kruskal:
        """Keep any offsets, and the most useful of the other components."""
        count = len(model.factors) if self.offsets else 0
        others = model.components(range(count, len(model.weights)))
        return model.components(range(count)).plus(pruned(others, rank - count))

    def sweep(self, solver: RowSolver) -> Sweep:
        least = _LEAST_WEIGHT * solver.tensor.norm

        def sweep(arrays: Arrays) -> Iterator[tuple[Arrays, float]]:
            weights, factors = self.form(arrays)
            for mode in longest_first(solver.tensor.shape):
                model = Kruskal(np.where(np.abs(weights) < least, least, weights), factors)
                gram_of = functools.partial(_gram, model.weights)
                rows = solver.rows(model, gram_of, mode, self._free(model, mode))
                factor, lengths = unit_columns(rows)
                solver.turn(mode, np.linalg.pinv(np.diag(lengths)))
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
        affordable = int(np.clip(math.sqrt(_WORK / tensor.entries), *_HIGHEST_RANKS))
        # No tensor needs more components than it has fibres along its longest mode.
        fibres = math.prod(tensor.shape) // max(tensor.shape)
        return (min(affordable, fibres),) * tensor.order


def _arrays(model: Kruskal) -> Arrays:
    return [*model.factors, model.weights]


def _gram(weights: np.ndarray, grams: Sequence[np.ndarray], mode: int) -> np.ndarray:
    others = [gram for other, gram in enumerate(grams) if other != mode]
    return np.prod(others, axis=0) * np.outer(weights, weights)
