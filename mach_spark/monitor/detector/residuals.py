"""What a model expects of each series at a time step, and how far the data departs from it.

A series is one combination of the labels of all modes but time. Arrays here are dense, with time
first and then the other modes in the model's order, and NaN in absent cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.prior import Prior
from mach_spark.models.base import Model
from mach_spark.tensor.accumulator import densify
from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.geometry import Box, Shape
from mach_spark.tensor.products import add_normal_equations

REACH = 4  # steps on each side that a score is averaged over


@dataclass(frozen=True)
class Patterns:
    """The model's value for the series at one step is `unit` times `basis` times a time row."""

    basis: np.ndarray
    prior: Prior
    unit: float
    time: int
    series: Shape
    counts: bool  # whether an absent cell is an observed zero

    @classmethod
    def of(cls, model: Model) -> Patterns:
        time, unit = model.layout.time_mode, model.fit.norm / math.sqrt(model.fit.entries)
        basis, rows = model.time_basis(unit)
        prior = Prior.of(rows, max((1 - model.accuracy) ** 2, 1e-12))
        return cls(
            basis, prior, unit, time, series_shape(model), bool(model.layout.table.get("count"))
        )

    def grid(
        self, blocks: Sequence[Block], box: Box, positions: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Blocks within a box, moved to the model's series; `positions` are for all modes."""
        summed = densify(blocks, box)
        own = np.moveaxis(np.where(summed.present, summed.values, np.nan), self.time, 0)
        others = [index for mode, index in enumerate(positions) if mode != self.time]
        if all(np.array_equal(i, np.arange(n)) for i, n in zip(others, self.series, strict=True)):
            return own
        actual = np.full((len(own), *self.series), np.nan)
        actual[np.ix_(np.arange(len(own)), *others)] = own
        return actual

    def observed(self, actual: np.ndarray) -> np.ndarray:
        return np.nan_to_num(actual) if self.counts else actual

    def expected(self, actual: np.ndarray) -> np.ndarray:
        """Fit each step's time row on its present cells, and give the values that it implies."""
        flat, rank = actual.reshape(len(actual), -1) / self.unit, self.basis.shape[1]
        present = ~np.isnan(flat)
        whole = present.all()
        block = DenseBlock(
            (0, 0), flat if whole else np.where(present, flat, 0.0), None if whole else present
        )
        systems = np.zeros((len(flat), rank, rank + 1))
        add_normal_equations(block, np.eye(rank), [self.basis[:0], self.basis], 0, systems)
        return (self.prior.solve(systems)[0] @ self.basis.T * self.unit).reshape(actual.shape)


def series_shape(model: Model) -> Shape:
    return tuple(n for mode, n in enumerate(model.shape) if mode != model.layout.time_mode)


def grouped(cells: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """(steps, groups, members): groups run over `axes` of the series, members over the rest."""
    rest = [axis for axis in range(cells.ndim - 1) if axis not in axes]
    groups = math.prod(cells.shape[1 + axis] for axis in axes)
    return cells.transpose(0, *(1 + axis for axis in [*axes, *rest])).reshape(
        len(cells), groups, -1
    )


def misfits(squares: np.ndarray, present: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """(steps, groups): the root mean of squared deviations, NaN for a group without data."""
    rest = tuple(1 + axis for axis in range(squares.ndim - 1) if axis not in axes)
    with np.errstate(invalid="ignore"):
        means = squares.sum(axis=rest) / np.count_nonzero(present, axis=rest)
    return np.sqrt(means).reshape(len(squares), -1)


def sustained(own: np.ndarray) -> np.ndarray:
    """The mean misfit around each step. A step without data counts as a usual one, at 1."""
    padded = np.pad(
        np.where(np.isnan(own), 1.0, own), ((REACH, REACH), (0, 0)), constant_values=1.0
    )
    mean = sum(padded[shift : shift + len(own)] for shift in range(2 * REACH + 1)) / (2 * REACH + 1)
    return np.where(np.isnan(own), np.nan, mean)
