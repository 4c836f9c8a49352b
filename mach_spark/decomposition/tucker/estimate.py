"""A model's accuracy on the full tensor, estimated from entries that the fit did not see."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import predict

_STANDARD_ERRORS = 3  # more than a normal 95%, since squared errors have heavy tails
_FEWEST = 30


@dataclass(frozen=True)
class Estimate:
    accuracy: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Holdout:
    """`held` is a uniform sample of the entries that are not in `known`. Values are unscaled."""

    known: Tensor
    held: SparseBlock
    entries: int  # of the full tensor, as is the norm
    norm: float
    masked: bool  # whether absent cells are left out of the error

    def squared_error(self, model: Tucker) -> tuple[float, float]:
        """A regression estimate of ||X - M||^2, and its standard error.

        The totals of x^2, and of m^2 in a full tensor, are known. They take out most of the noise.
        """
        masked, full = self.masked, self.entries == math.prod(self.known.shape)
        with self.known.engine.broadcast(model) as shared:

            def add(sums: np.ndarray, block: Block) -> None:
                sums += _terms(block.entries(), shared(), masked).sum(axis=1)

            known = self.known.total((4,), add)
        exact = known[0] + (0.0 if masked else energy(model.core))
        totals = np.array([self.entries, self.norm**2, energy(model.core)]) - known[1:]
        if totals[0] <= 0 or (totals[1] <= 1e-12 * self.norm**2 and not masked):
            return exact, 0.0
        if self.held.count < _FEWEST:  # The rest is taken to be missed whole, give or take all.
            return exact + totals[1], totals[1] + energy(model.core)
        terms, used = _terms(self.held, model, masked), 3 if full else 2
        controls = terms[1 : 1 + used].T
        sizes = np.linalg.norm(controls, axis=0).clip(min=1e-300)
        inverse = np.linalg.pinv(controls / sizes, 1e-10)
        weights = (totals[:used] / sizes) @ inverse
        misfit = terms[0] - controls / sizes @ (inverse @ terms[0])
        leverage = np.einsum("ek,ke->e", controls / sizes, inverse).clip(max=0.99)
        return exact + weights @ terms[0], float(np.linalg.norm(weights * misfit / (1 - leverage)))

    def estimate(self, model: Tucker) -> Estimate:
        error, doubt = self.squared_error(model)
        margin = _STANDARD_ERRORS * doubt
        middle, low, high = (
            1 - math.sqrt(max(0.0, squared)) / self.norm
            for squared in (error, error + margin, error - margin)
        )
        return Estimate(middle, (low, high))


def _terms(block: SparseBlock, model: Tucker, masked: bool) -> np.ndarray:
    """For each entry: its part of the error that is not known in total, 1, x^2 and m^2."""
    x, m = block.values, predict(block, *model)
    return np.stack([(x - m) ** 2 if masked else x * (x - 2 * m), np.ones(len(x)), x**2, m**2])
