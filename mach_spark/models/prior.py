"""A Gaussian prior on the rows of a factor, learnt from the rows themselves (empirical Bayes).

A row with few cells stays near the typical row, and one with none becomes it. The prior has the
rows' own mean and covariance, so it does not depend on how a model's scale is shared out.
"""

from dataclasses import dataclass

import numpy as np

from mach_spark.tensor.least_squares import solve_rows

LEAST_NOISE = 1e-14  # as a share of the mean square; it keeps every system solvable
_WORKSPACE = 1 << 18  # elements of the matrices that are inverted at a time
_NUDGE = 1e-13  # of a diagonal, for components that repeat each other in data without noise
_ROUNDS = 3  # An inverse loses digits where a row has few cells, and each round wins some back.
_HIGHEST_SLOPE = 0.9  # At 1, a zigzag in rows without cells would never die down.
_SIGNIFICANT = 2.0  # standard errors
_LEAST_SPREAD = 1e-24  # as a share of the largest; it keeps a column of zeros solvable


@dataclass(frozen=True)
class Posterior:
    """A factor's rows once their cells are seen. Variances are in units of the noise."""

    rows: np.ndarray
    variances: np.ndarray  # of each entry of the rows
    covariance: np.ndarray  # the mean over the rows
    parameters: float  # how many of the entries the cells decide, rather than the prior


@dataclass(frozen=True)
class Prior:
    """What is expected of a factor's row before its own cells are seen."""

    mean: np.ndarray  # one row for all, or one for each
    precision: np.ndarray  # in units of the noise
    noise: float

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        noise: float,
        covariance: np.ndarray | float = 0.0,
        *,
        smooth: bool = False,
    ) -> "Prior":
        """Learn from (I, r) rows whose own uncertainty has the covariance `covariance`.

        `noise` is the variance of a cell's error. A larger one makes the prior count for more.
        With `smooth`, the prior is for these same rows, and expects each to be like its neighbours
        in the columns that show such a likeness.
        """
        mean = rows.mean(axis=0)
        if smooth:
            mean = mean + _from_neighbours(rows - mean)
        departures = rows - mean
        squares = np.square(rows).mean(axis=0)
        squares = np.maximum(squares, _LEAST_SPREAD * (squares.max(initial=0.0) or 1.0))
        # The squares keep the prior broad where there are few rows to learn it from.
        spread = (departures.T @ departures + np.diag(squares)) / len(rows) + covariance
        return cls(mean, noise * np.linalg.inv(spread), noise)

    def solve(self, systems: np.ndarray) -> Posterior:
        """`systems` is (I, r, r + 1), as `form.normal_equations` gives it."""
        products = self._products(systems)
        rows = np.zeros(products.shape)
        variances = np.zeros(products.shape)
        covariance = np.zeros(self.precision.shape)
        parameters = 0.0
        count = max(1, _WORKSPACE // self.precision.size)
        for start in range(0, len(rows), count):
            some = slice(start, start + count)
            grams = systems[some, :, :-1] + self.precision
            grams *= 1 + _NUDGE * np.eye(len(self.precision))
            inverses = np.linalg.inv(grams)
            for _ in range(_ROUNDS):
                left = products[some] - np.einsum("irs,is->ir", grams, rows[some])
                rows[some] += np.einsum("irs,is->ir", inverses, left)
            variances[some] = np.einsum("irr->ir", inverses)
            covariance += inverses.sum(axis=0) / len(rows)
            parameters += float(np.einsum("irs,irs->", inverses, systems[some, :, :-1]))
        return Posterior(rows, variances, covariance, parameters)

    def solve_non_negative(self, systems: np.ndarray, old: np.ndarray, passes: int) -> np.ndarray:
        """Move the rows `old` towards the likeliest ones that are not negative."""
        gram = systems[:, :, :-1] + self.precision
        return solve_rows(gram, self._products(systems), old, non_negative=True, passes=passes)

    def _products(self, systems: np.ndarray) -> np.ndarray:
        return systems[:, :, -1] + self.mean @ self.precision


def _from_neighbours(centred: np.ndarray) -> np.ndarray:
    """Predict each entry from the mean of the two next to it in its column, by regression.

    Only the covariance beyond what chance gives counts, so labels in no order mostly get zeros.
    """
    padded = np.pad(centred, ((1, 1), (0, 0)), mode="reflect")
    around = (padded[:-2] + padded[2:]) / 2
    variance = np.square(around).mean(axis=0)
    chance = np.sqrt(variance * np.square(centred).mean(axis=0) / len(centred))
    covariance = (centred * around).mean(axis=0) - _SIGNIFICANT * chance
    slope = np.divide(covariance, variance, out=np.zeros(len(variance)), where=variance > 0)
    return around * slope.clip(0.0, _HIGHEST_SLOPE)
