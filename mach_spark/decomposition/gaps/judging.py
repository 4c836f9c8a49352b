"""Measure a model, and simple means beside it, on cells that were held out."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mach_spark.decomposition.gaps.folds import Fold
from mach_spark.decomposition.gaps.means import mean_over
from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.norms import energy


class Predictor(Protocol):
    def predict(self, block: Block) -> np.ndarray: ...


@dataclass(frozen=True)
class Errors:
    """Sums of squared errors over some cells."""

    cells: int = 0
    fitted: float = 0.0  # in the units of the fit
    weighted: float = 0.0  # with each series' scale put back, where the data was standardized

    def __add__(self, other: "Errors") -> "Errors":
        fitted = self.fitted + other.fitted
        return Errors(self.cells + other.cells, fitted, self.weighted + other.weighted)

    @property
    def rmse(self) -> float:
        return math.sqrt(self.weighted / self.cells)


@dataclass(frozen=True)
class Verdict:
    """The errors on one fold or more."""

    model: Errors
    means: dict[tuple[int, ...], Errors]  # by the modes that each mean is taken over
    energy: float  # of the held-out values

    @classmethod
    def of(
        cls, fold: Fold, model: Predictor, scales: np.ndarray, means: list[tuple[int, ...]]
    ) -> "Verdict":
        of_means = {
            over: errors_of(fold.held, mean_over(fold.training, over), scales) for over in means
        }
        return cls(errors_of(fold.held, model, scales), of_means, fold.held.norm**2)

    def __add__(self, other: "Verdict") -> "Verdict":
        means = {over: errors + other.means[over] for over, errors in self.means.items()}
        return Verdict(self.model + other.model, means, self.energy + other.energy)

    @property
    def best_mean(self) -> tuple[int, ...]:
        """The first of those with the least error, so that rounding does not decide."""
        least = min(errors.fitted for errors in self.means.values())
        return next(over for over, e in self.means.items() if e.fitted <= least * (1 + 1e-9))


def errors_of(tensor: Tensor, predictor: Predictor, scales: np.ndarray) -> Errors:
    """By one scan. `scales` broadcasts against the tensor."""
    with tensor.engine.broadcast((predictor, scales)) as shared:

        def add(sums: np.ndarray, block: Block) -> None:
            model, table = shared()
            missed = block.with_values(block.values - model.predict(block)).values
            sums += (energy(missed), energy(missed * block.look_up(table)))

        fitted, weighted = tensor.total((2,), add).tolist()
    return Errors(tensor.entries, fitted, weighted)
