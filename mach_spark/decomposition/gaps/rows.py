"""The step that every fit of present cells shares: solve all rows of one factor.

This is variational Bayes for a factor model (Lim and Teh, 2007; Zhao, Zhang and Cichocki, 2015).
Each row a solves

    (Z'Z + D + P) a = Z'x + P m,    P = penalty * noise * inverse(S)

where x are its present cells, Z holds the other factors' products at them, and m and S are the mean
and the covariance of the mode's rows. D is what the uncertainty of the other factors adds to the
expected Z'Z. Without it, rows that rest on few cells would confirm each other's noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.decomposition.descent import Arrays
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.models.form import Form, error_of_rows, residual_energy
from mach_spark.models.prior import Prior
from mach_spark.tensor.blocks import Block, ones_like
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.khatri_rao import add_mttkrp
from mach_spark.tensor.products import Factors

# Z'Z of a mode over all cells, from the Gram matrices of the factors.
GramOf = Callable[[Sequence[np.ndarray], int], np.ndarray]

_LEAST_NOISE = 1e-14  # as a share of the mean square; it keeps every system solvable
# A variance, as a multiple of a factor's mean square. That of a fading component has no other bound.
_MOST_DOUBT = 100.0
_PASSES = 4  # of coordinate descent, for non-negative rows


@dataclass(frozen=True)
class _Uncertainty:
    """The covariances of a factor's rows. Row i's is taken as `multiples[i] * at_cells`."""

    at_labels: np.ndarray  # the mean over the rows, which widens their prior
    at_cells: np.ndarray  # the mean over the present cells
    multiples: np.ndarray

    @classmethod
    def none(cls, factor: np.ndarray) -> "_Uncertainty":
        length, rank = factor.shape
        return cls(np.zeros((rank, rank)), np.zeros((rank, rank)), np.ones(length))


class RowSolver:
    """Solves factors in turn, and carries the noise and the rows' uncertainty between them."""

    def __init__(self, tensor: Tensor, start: Form, penalty: float, non_negative: bool) -> None:
        """The tensor's totals must be exact."""
        self.tensor = tensor
        self._penalty = penalty
        self._non_negative = non_negative
        self._counts = tensor.slice_counts()
        self._uncertainties = [_Uncertainty.none(factor) for factor in start.factors]
        self._residual = residual_energy(tensor, start)
        self._noise = self._residual / tensor.entries

    @property
    def error(self) -> float:
        """The latest model's squared error, as a share of the squared norm."""
        return self._residual / self.tensor.norm**2

    @property
    def noise(self) -> float:
        """The variance of a cell's error. A penalty below 1 lowers it, and 0 is least squares."""
        return min(self._noise, self.penalized_noise)

    @property
    def penalized_noise(self) -> float:
        """The variance of a cell's error, times the penalty."""
        least = _LEAST_NOISE * self.tensor.norm**2 / self.tensor.entries
        return max(self._penalty * self._noise, least)

    def rows(self, form: Form, gram_of: GramOf, mode: int, free: np.ndarray) -> np.ndarray:
        """Return the mode's factor with its `free` columns solved anew, by one scan."""
        systems, exposures = self._scan(form, mode)
        doubts = self._doubts(form.factors, gram_of, mode)
        systems[:, :, :-1] += np.tensordot(exposures, doubts, 1)

        rows = form.factors[mode].copy()
        reduced = _given_the_others(systems, rows, free)
        blur = self._uncertainties[mode].at_labels[np.ix_(free, free)]
        prior = Prior.for_same_rows(rows[:, free], self.penalized_noise, blur)
        solved, inverses = prior.solve(reduced)
        if self._non_negative:
            solved = prior.solve_non_negative(reduced, rows[:, free], _PASSES)
        rows[:, free] = solved

        variance = self.noise
        self._uncertainties[mode] = self._uncertainty(mode, free, inverses, variance)
        expected = error_of_rows(systems, rows, self.tensor.norm**2)
        doubted = np.einsum("ik,kir,ir->", exposures, rows @ doubts, rows)
        parameters = np.einsum("irs,irs->", inverses, reduced[:, :, :-1])
        self._residual = max(0.0, expected - float(doubted))
        self._noise = (expected + variance * float(parameters)) / self.tensor.entries
        return rows

    def turn(self, mode: int, matrix: np.ndarray) -> None:
        """Follow a factor that is multiplied by `matrix`, which gives it columns of length 1."""
        old = self._uncertainties[mode]
        most = _MOST_DOUBT / len(old.multiples)
        at_labels = _bounded(matrix.T @ old.at_labels @ matrix, most)
        at_cells = _bounded(matrix.T @ old.at_cells @ matrix, most)
        self._uncertainties[mode] = replace(old, at_labels=at_labels, at_cells=at_cells)

    def _scan(self, form: Form, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's Z'Z beside Z'x, and how much of each other mode's doubt it meets.

        The latter is (I, d - 1): the sum of that mode's `multiples` over the row's cells.
        """
        length, rank = form.factors[mode].shape
        others = [other for other in range(self.tensor.order) if other != mode]
        columns = [np.ones((size, len(others))) for size in self.tensor.shape]
        for column, other in enumerate(others):
            columns[other][:, column] = self._uncertainties[other].multiples

        def zeros() -> Arrays:
            return [np.zeros((length, rank, rank + 1)), np.zeros((length, len(others)))]

        with self.tensor.engine.broadcast((form, Factors.of(columns))) as shared:

            def add(totals: Arrays, block: Block) -> None:
                model, multiples = shared()
                model.add_normal_equations(block, mode, totals[0])
                add_mttkrp(ones_like(block), multiples, mode, totals[1])

            systems, exposures = self.tensor.blocks.fold(zeros, add, _add_each)
        return systems, exposures

    def _doubts(self, factors: Arrays, gram_of: GramOf, mode: int) -> np.ndarray:
        """(d - 1, r, r): what each other mode's uncertainty adds to z z' at an average cell."""
        pairs = zip(factors, self._counts, strict=True)
        moments = [(factor.T * counts) @ factor / self.tensor.entries for factor, counts in pairs]
        doubts = []
        for other, uncertainty in enumerate(self._uncertainties):
            if other != mode:
                grams = [*moments[:other], uncertainty.at_cells, *moments[other + 1 :]]
                doubts.append(gram_of(grams, mode))
                moments[other] += uncertainty.at_cells
        return np.array(doubts)

    def _uncertainty(
        self, mode: int, free: np.ndarray, inverses: np.ndarray, variance: float
    ) -> _Uncertainty:
        """From the inverses of the systems of the `free` columns. The others are certain."""
        typical = np.tensordot(self._counts[mode] / self.tensor.entries, inverses, 1)
        multiples = np.tensordot(inverses, np.linalg.inv(typical), 2) / max(1, len(typical))
        widen = np.eye(len(free))[free]
        at_labels = self.penalized_noise * widen.T @ inverses.mean(axis=0) @ widen
        return _Uncertainty(at_labels, variance * widen.T @ typical @ widen, multiples.clip(min=0))


def check_rows_memory(engine: Engine, shape: Shape, ranks: Shape) -> None:
    """Refuse ranks at which the driver could not hold a system for each row."""
    largest = max(length * rank * (rank + 1) for length, rank in zip(shape, ranks, strict=True))
    copies = 3 + engine.budget.slots if engine.shares_memory else 12
    engine.budget.check_memory(
        FLOAT * copies * largest, "the fit of the present cells", "lower the ranks"
    )


def _bounded(covariance: np.ndarray, most: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * values.clip(0.0, most)) @ vectors.T


def _add_each(totals: Arrays, others: Arrays) -> Arrays:
    for total, other in zip(totals, others, strict=True):
        total += other
    return totals


def _given_the_others(systems: np.ndarray, rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The rows' systems for their `free` columns, with the others held as they are."""
    if free.all():
        return systems
    reduced = systems[np.ix_(np.arange(len(rows)), free, np.append(free, True))]
    reduced[:, :, -1] -= np.einsum("irs,is->ir", systems[:, :, :-1], rows * ~free)[:, free]
    return reduced
