"""The step that every fit of present cells shares: solve all rows of one factor.

This is variational Bayes for a factor model (Lim and Teh, 2007; Zhao, Zhang and Cichocki, 2015).
Each row a solves

    (Z'Z + D + P) a = Z'x + P m,    P = penalty * noise * inverse(S)

where x are its present cells, Z holds the other factors' products at them, and m and S are the mean
and the covariance of the mode's rows. D is what the uncertainty of the other factors adds to the
expected Z'Z. Without it, rows that rest on few cells would confirm each other's noise.
"""

import math

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import OverBudget
from mach_spark.models.cp_form import Kruskal, unit_columns
from mach_spark.models.form import Form, error_of_rows, normal_equations, residual_energy
from mach_spark.models.prior import LEAST_NOISE, Prior
from mach_spark.models.tucker_form import Tucker
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.blocks import ones_like
from mach_spark.tensor.geometry import FLOAT, Shape, is_dense

# The most variance, as a multiple of a factor's mean square. A fading component would pass it.
_MOST_VARIANCE = 100.0
_FADED = 1e-6  # the length of a column that had length 1 before it was solved anew
_PASSES = 4  # of coordinate descent, for non-negative rows


class RowSolver:
    """Solves factors in turn, and carries the noise and the rows' uncertainty between them."""

    def __init__(self, tensor: Tensor, start: Form, penalty: float, options: FitOptions) -> None:
        """The tensor's totals must be exact."""
        ranks = tuple(factor.shape[1] for factor in start.factors)
        tensor.engine.make_room(_systems_bytes(tensor.engine, tensor.shape, ranks))
        self.tensor = tensor
        self._penalty = penalty
        self._variance_weight = min(penalty, 1.0)
        self._non_negative = options.non_negative
        mean_square = tensor.norm**2 / tensor.entries
        self._least_noise = LEAST_NOISE * mean_square
        # What the user wants kept must not be shrunk away as noise.
        self._most_noise = (options.max_error or math.inf) ** 2 * mean_square
        # Rows with few cells follow their prior, and would confirm any smoothness that it expects.
        self._smooth = is_dense(tensor.entries, math.prod(tensor.shape))
        self._variances = [np.zeros(factor.shape) for factor in start.factors]  # of each entry
        # For each mode, the mean covariance of its rows, which widens their prior.
        self._covariances = [np.zeros((factor.shape[1],) * 2) for factor in start.factors]
        self._residual = residual_energy(tensor, start)
        self._noise = self._residual / tensor.entries

    @property
    def error(self) -> float:
        """The latest model's squared error, as a share of the squared norm."""
        return self._residual / self.tensor.norm**2

    @property
    def noise(self) -> float:
        """The variance of a cell's error. A penalty below 1 lowers it, and 0 is least squares."""
        return min(self._noise, self._most_noise, self.penalized_noise)

    @property
    def penalized_noise(self) -> float:
        """The variance of a cell's error, times the penalty."""
        return max(self._penalty * min(self._noise, self._most_noise), self._least_noise)

    def solve(
        self, form: Tucker | Kruskal, mode: int, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve a factor's `free` columns anew. Return it as unit columns and their lengths."""
        systems = normal_equations(self.tensor, form, mode)
        terms = self._variance_terms(form, mode)
        diagonal = np.arange(len(free))
        systems[:, diagonal, diagonal] += terms

        rows = form.factors[mode].copy()
        reduced = _given_the_others(systems, rows, free)
        inside = np.ix_(free, free)
        covariance = self._covariances[mode][inside]
        prior = Prior.of(rows[:, free], self.penalized_noise, covariance, smooth=self._smooth)
        posterior = prior.solve(reduced)
        solved = posterior.rows
        if self._non_negative:
            solved = prior.solve_non_negative(reduced, rows[:, free], _PASSES)
        rows[:, free] = solved

        self._covariances[mode][inside] = prior.noise * posterior.covariance
        self._variances[mode][:, free] = self._variance_weight * self.noise * posterior.variances
        expected = error_of_rows(systems, rows, self.tensor.norm**2)
        self._residual = max(0.0, expected - float(np.vdot(terms, np.square(rows))))
        self._noise = (expected + self.noise * posterior.parameters) / self.tensor.entries
        return self._normalized(mode, rows)

    def _normalized(self, mode: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the columns length 1, and scale their uncertainty with them."""
        factor, lengths = unit_columns(rows)
        stretch = 1 / np.maximum(lengths, _FADED)
        most = _MOST_VARIANCE / len(rows)
        self._variances[mode] = np.minimum(self._variances[mode] * np.square(stretch), most)
        deviations = stretch * np.sqrt(self._covariances[mode].diagonal().clip(min=0.0))
        stretch /= np.maximum(deviations / math.sqrt(most), 1.0)
        self._covariances[mode] *= np.outer(stretch, stretch)
        return factor, lengths

    def _variance_terms(self, form: Tucker | Kruskal, mode: int) -> np.ndarray:
        """(I, r): the diagonal of D for each row, with all entries taken as independent."""
        if not self._variance_weight:
            return np.zeros(form.factors[mode].shape)
        centre, factors = form
        squares = [np.square(factor) for factor in factors]
        moments = list(map(np.add, squares, self._variances))
        present = self.tensor.map(ones_like)
        terms = type(form)(np.square(centre), moments).products(present, mode)
        terms -= type(form)(np.square(centre), squares).products(present, mode)
        present.drop_tiles()
        return terms.clip(min=0.0)


def check_rows_memory(engine: Engine, shape: Shape, ranks: Shape) -> None:
    """Refuse ranks at which the driver could not hold a system for each row."""
    nbytes = _systems_bytes(engine, shape, ranks)
    engine.budget.check_memory(nbytes, "the fit of the present cells", "lower the ranks")


def _systems_bytes(engine: Engine, shape: Shape, ranks: Shape) -> int:
    largest = max(length * rank * (rank + 1) for length, rank in zip(shape, ranks, strict=True))
    copies = 3 + engine.budget.slots if engine.shares_memory else 12
    return FLOAT * copies * largest


def rows_fit(tensor: Tensor, ranks: Shape) -> bool:
    """Whether `check_rows_memory` accepts these ranks."""
    try:
        check_rows_memory(tensor.engine, tensor.shape, ranks)
    except OverBudget:
        return False
    return True


def _given_the_others(systems: np.ndarray, rows: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The rows' systems for their `free` columns, with the others held as they are."""
    if free.all():
        return systems
    reduced = systems[np.ix_(np.arange(len(rows)), free, np.append(free, True))]
    reduced[:, :, -1] -= np.einsum("irs,is->ir", systems[:, :, :-1], rows * ~free)[:, free]
    return reduced
