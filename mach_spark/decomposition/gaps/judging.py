"""Measure a model, and simple means beside it, on cells that were held out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mach_spark.decomposition.gaps.folds import Fold
from mach_spark.decomposition.gaps.means import mean_over, simple_means
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import BlockModel, missed_by
from mach_spark.models.residual import measure_residual
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Scaling

MARGIN = 0.005  # Errors that differ by a smaller share count as equal.
ROUNDING = 1e-7  # So do all errors below this share of the norm, which a fit can't resolve.
_FEW_LABELS = 24  # in a mode whose labels may be metrics, each with its own unit

Key = TypeVar("Key")


@dataclass(frozen=True)
class Errors:
    """How far some values lie from a model."""

    cells: int
    norm: float  # of the values, in the units of the fit
    error: float  # the norm of the errors, in the same units
    rmse: float  # with any standardization undone
    by_label: dict[int, np.ndarray]  # for each short mode, the squared error at each label

    @classmethod
    def of(cls, tensor: Tensor, model: BlockModel, scaling: Scaling | None) -> "Errors":
        found = measure_residual(tensor, model, scaling)
        short = [mode for mode, length in enumerate(tensor.shape) if 1 < length <= _FEW_LABELS]
        with missed_by(tensor, model) as missed:
            by_label = missed.slice_energies(short) if short else {}
        return cls(tensor.entries, found.norm, found.error, found.rmse, by_label)

    @classmethod
    def pooled(cls, parts: Sequence["Errors"]) -> "Errors":
        cells = sum(part.cells for part in parts)
        norm = math.hypot(*(part.norm for part in parts))
        error = math.hypot(*(part.error for part in parts))
        rmse = math.hypot(*(part.rmse * math.sqrt(part.cells / cells) for part in parts))
        by_label = {
            mode: np.sum([part.by_label[mode] for part in parts], axis=0)
            for mode in parts[0].by_label
        }
        return cls(cells, norm, error, rmse, by_label)


@dataclass(frozen=True)
class Units:
    """How a model's errors on held-out cells are put into the data's units."""

    scaling: Scaling | None = None
    # If whole series are held out, their own means and scales would give much of them away.
    guessed: Scaling | None = None

    def errors(self, held: Tensor, model: BlockModel) -> Errors:
        if self.scaling is not None and self.guessed is not None:
            model = _Rescaled(model, self.guessed, self.scaling)
        return Errors.of(held, model, self.scaling)


@dataclass(frozen=True)
class _Rescaled:
    """A model whose values are restored by one scaling, in the z-scores of another."""

    model: BlockModel
    restoring: Scaling
    measuring: Scaling

    def predict(self, block: Block) -> np.ndarray:
        restored = self.restoring.restore(block.with_values(self.model.predict(block)))
        return self.measuring.apply(restored).values


@dataclass(frozen=True)
class FoldErrors:
    """The errors on one fold's held-out cells."""

    models: dict[float, Errors]  # by their penalty
    means: dict[tuple[int, ...], Errors]  # by the modes that each is taken over

    @classmethod
    def of(
        cls, fold: Fold, models: Mapping[float, BlockModel], whole: Tensor, units: Units
    ) -> "FoldErrors":
        of_models = {penalty: units.errors(fold.held, model) for penalty, model in models.items()}
        of_means = {
            over: units.errors(fold.held, mean_over(fold.training, over))
            for over in simple_means(whole)
        }
        return cls(of_models, of_means)


@dataclass(frozen=True)
class CrossValidation:
    """The best penalty and the best simple mean over all folds, with their errors."""

    penalty: float
    model: Errors
    rmse_range: tuple[float, float]  # of the model, among the folds
    mean_over: tuple[int, ...]
    mean: Errors
    means_by_label: dict[int, np.ndarray]  # like `Errors.by_label`, with each label's best mean

    @classmethod
    def of(cls, folds: Sequence[FoldErrors]) -> "CrossValidation":
        models = _pooled([fold.models for fold in folds])
        means = _pooled([fold.means for fold in folds])
        penalty = _best(models)
        over = _best(means)
        rmses = [fold.models[penalty].rmse for fold in folds]
        by_label = {
            mode: np.min([errors.by_label[mode] for errors in means.values()], axis=0)
            for mode in means[over].by_label
        }
        return cls(penalty, models[penalty], (min(rmses), max(rmses)), over, means[over], by_label)


def _pooled(folds: Sequence[dict[Key, Errors]]) -> dict[Key, Errors]:
    return {key: Errors.pooled([fold[key] for fold in folds]) for key in folds[0]}


def _best(candidates: dict[Key, Errors]) -> Key:
    """Of the keys whose errors count as equal to the least, the first."""
    least = min(errors.error for errors in candidates.values())
    return next(
        key
        for key, errors in candidates.items()
        if (1 - MARGIN) * errors.error <= max(least, ROUNDING * errors.norm)
    )
