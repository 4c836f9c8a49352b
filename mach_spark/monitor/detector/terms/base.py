"""What every term of the score has: its usual values, and how they become evidence."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import Arrays, array
from mach_spark.monitor.detector.block import Deviations, masked, summed
from mach_spark.tensor.kernels.cells import standardize, student_evidence
from mach_spark.tensor.kernels.series import by_step, flat
from mach_spark.tensor.kernels.sums import merge_moments, merge_products

MOST_CORRELATED = 64  # series of one host. More are taken as independent.
_REFRESH = 1 / 8  # of the past's weight in new steps, after which the whitening is computed anew


class Measurement(NamedTuple):
    """A term's values for a block, and how the term learns from them."""

    values: np.ndarray  # in units of the baseline's scale
    valid: np.ndarray  # false at least where a cell is not judged
    floor: np.ndarray  # the least deviation
    doubt: np.ndarray  # the factor by which its variance may be too small
    learn: Callable[[np.ndarray], None] | None = None  # takes a weight for each cell


class Standardized(NamedTuple):
    """A term's values in deviations from their mean, and 0 where they say nothing."""

    values: np.ndarray
    factors: np.ndarray  # one over each series' deviation


@dataclass(eq=False)
class Term(Arrays, ABC):
    """One way in which a series can depart from its baseline.

    A subclass declares the arrays of its own state, and implements `weight` and `measure`.
    """

    count: np.ndarray = array("hosts series")  # the weight of the values behind the next two
    mean: np.ndarray = array("hosts series")
    variance: np.ndarray = array("hosts series")
    correlation: np.ndarray = array("hosts correlated correlated")
    whitener: np.ndarray = array("hosts correlated correlated")  # less the identity
    stale: np.ndarray = array("hosts", np.inf)  # the share of `correlation` that `whitener` lacks

    @property
    @abstractmethod
    def weight(self) -> float:
        """Its weight in the evidence."""

    @abstractmethod
    def measure(self, deviations: Deviations, fleet: np.ndarray) -> Measurement:
        """Compute the term for a block, and move its averages on to the block's end.

        A value may depend on no later step. `fleet` is (steps, patterns): how much of each of the
        fleet's patterns there is.
        """

    def fit(
        self, history: Deviations, fleet: np.ndarray, weights: np.ndarray
    ) -> tuple[Measurement, Standardized]:
        """Learn from a history as from one long block, and return it measured and standardized.

        The `weights` leave its incidents out, and are for the term's parameters.
        """
        first_try = self.copy()
        learn = first_try.measure(history, fleet).learn
        if learn is not None:
            learn(weights)
            self.keep_parameters(first_try)
        measured = self.measure(history, fleet)
        weights = measured.valid.astype(np.float32)
        added = self._learn_moments(measured.values, weights)
        standardized = self.standardized(measured)
        self._learn_correlation(standardized.values, weights, added)
        return measured, standardized

    def keep_parameters(self, learnt: Term) -> None:
        """Take from a copy what its measurement has learnt, and leave the averages as they are."""

    def standardized(self, measured: Measurement) -> Standardized:
        """Compare a block's values with the usual ones."""
        values = np.empty(measured.values.shape, np.float32)
        factors = np.empty(self.count.size, np.float32)
        standardize(
            by_step(measured.values),
            by_step(measured.valid),
            self.count.ravel(),
            self.mean.ravel(),
            self.variance.ravel(),
            measured.doubt.ravel(),
            measured.floor.ravel(),
            factors,
            by_step(values),
        )
        return Standardized(values, factors)

    def evidence(self, measured: Measurement, standardized: Standardized) -> np.ndarray:
        """Return (steps, hosts): the sum over a host's series of log(1 + u² / DEGREES).

        The values u are whitened across the series, so that a broken relation between them counts.
        Each summand is less its mean for the series' noise, which is 0 for a constant.
        """
        values, factors = standardized
        if self.whitener.size:
            cells = np.empty(values.shape, np.float32)
            np.matmul(values.swapaxes(0, 1), self.whitener, out=cells.swapaxes(0, 1))
        else:
            cells = np.zeros(values.shape, np.float32)
        student_evidence(
            by_step(values),
            by_step(measured.valid),
            constants.DEGREES,
            noise_evidence(constants.DEGREES)[0],
            self.variance.ravel(),
            factors,
            by_step(cells),
        )
        return summed(cells)

    def learn(self, measured: Measurement, standardized: Standardized, weights: np.ndarray) -> None:
        """Take in a block that has been judged. A host's judged cells have one weight at a step."""
        weights = masked(weights, measured.valid)
        if measured.learn is not None:
            measured.learn(weights)
        added = self._learn_moments(measured.values, weights)
        self._learn_correlation(standardized.values, weights, added)

    def _learn_moments(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Merge values into the mean and the variance, and return each series' sum of weights."""
        sums = np.zeros((4, *self.count.shape), np.float32)
        state = flat(self.count), flat(self.mean), flat(self.variance)
        merge_moments(
            by_step(values), by_step(weights), float(constants.HORIZON), *state, by_step(sums)
        )
        return sums[0]

    def _learn_correlation(
        self, standardized: np.ndarray, weights: np.ndarray, added: np.ndarray
    ) -> None:
        if not self.correlation.size:
            return
        products = (standardized * weights).transpose(1, 2, 0) @ standardized.swapaxes(0, 1)
        merge_products(by_step(products), added, self.count, by_step(self.correlation), self.stale)
        if (due := self.stale > _REFRESH).any():
            self.whitener[due] = whitening(self.correlation[due]) - np.eye(self.whitener.shape[-1])
            self.stale[due] = 0


def whitening(correlation: np.ndarray) -> np.ndarray:
    """Return the inverse square root of shrunk correlations, which keeps each series in place.

    Shrinking bounds the eigenvalues, so a few Newton-Schulz iterations find it (Higham, Functions
    of Matrices, 6.35). Those are faster than an eigendecomposition.
    """
    diagonal = np.arange(correlation.shape[-1])
    lengths = np.sqrt(np.maximum(correlation[..., diagonal, diagonal], 1))
    shrunk = (1 - constants.SHRINKAGE) * correlation / lengths[..., None] / lengths[..., None, :]
    shrunk[..., diagonal, diagonal] = 1
    least = constants.SHRINKAGE
    most = 1 + (1 - least) * len(diagonal)
    middle = (least + most) / 2
    extremes = np.array([least, most]) / middle  # of the eigenvalues of inverse @ root
    identity = np.eye(len(diagonal), dtype=shrunk.dtype)
    root = shrunk / middle
    inverse = np.broadcast_to(identity, shrunk.shape)
    while np.abs(extremes - 1).max() > 4 * np.finfo(shrunk.dtype).eps:
        correction = (3 * identity - inverse @ root) / 2
        root = root @ correction
        inverse = correction @ inverse
        extremes *= np.square(3 - extremes) / 4
    return inverse / middle**0.5


@functools.cache
def noise_evidence(degrees: float) -> tuple[float, float]:
    """Return the mean and the deviation of log(1 + u² / degrees) for standard normal u."""
    points = np.linspace(-8, 8, 161)
    density = np.exp(-np.square(points) / 2)
    cells = np.log1p(np.square(points) / degrees)
    mean = np.average(cells, weights=density)
    return float(mean), float(np.sqrt(np.average(np.square(cells - mean), weights=density)))
