"""Weights with their factors: a CP model as the algorithms handle it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.sizes import can_accumulate
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.khatri_rao import add_cp_equations, add_mttkrp, predict_cp
from mach_spark.tensor.products import Factors


class Kruskal(NamedTuple):
    """The sum over r of weights[r] times the outer product of each factor's column r."""

    weights: np.ndarray
    factors: list[np.ndarray]

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.factors))

    def at(self, positions: Sequence[np.ndarray]) -> "Kruskal":
        pairs = zip(self.factors, positions, strict=True)
        return Kruskal(self.weights, [factor[own] for factor, own in pairs])

    def components(self, numbers: Sequence[int]) -> "Kruskal":
        """The sum of these components alone."""
        chosen = np.array(numbers, int)
        return Kruskal(self.weights[chosen], [f.take(chosen, axis=1) for f in self.factors])

    def plus(self, other: "Kruskal") -> "Kruskal":
        factors = [np.hstack(pair) for pair in zip(self.factors, other.factors, strict=True)]
        return Kruskal(np.concatenate([self.weights, other.weights]), factors)

    def weighted(self, mode: int) -> list[np.ndarray]:
        """The factors, with the weights multiplied into one of them."""
        return [f * self.weights if m == mode else f for m, f in enumerate(self.factors)]

    def projected(self, bases: Sequence[np.ndarray]) -> "Kruskal":
        """The model's coordinates in one orthonormal basis for each mode."""
        pairs = zip(bases, self.factors, strict=True)
        return Kruskal(self.weights, [basis.T @ factor for basis, factor in pairs])

    def predict(self, block: Block) -> np.ndarray:
        return predict_cp(block, self.weights, self.factors)

    def energy(self) -> float:
        return float(self.weights @ self.congruences() @ self.weights)

    def congruences(self, skip: int = -1) -> np.ndarray:
        """The inner products of the unweighted components, in all modes but `skip`."""
        grams = [factor.T @ factor for mode, factor in enumerate(self.factors) if mode != skip]
        return np.prod(grams, axis=0)

    def gram(self, mode: int) -> np.ndarray:
        return self.congruences(mode) * np.outer(self.weights, self.weights)

    def products(self, tensor: Tensor, mode: int) -> np.ndarray:
        groups = column_groups(tensor, len(self.weights))
        parts = [_mttkrp(tensor, [f[:, group] for f in self.factors], mode) for group in groups]
        products = np.hstack(parts) if len(parts) > 1 else parts[0]
        products *= self.weights
        return products

    def add_normal_equations(self, block: Block, mode: int, out: np.ndarray) -> None:
        add_cp_equations(block, self.weights, self.factors, mode, out)


def column_groups(tensor: Tensor, rank: int) -> list[slice]:
    """The components that each scan of an MTTKRP takes: as many as a task can hold the rows of."""
    width = rank
    while width > 1 and not can_accumulate(tensor.engine, FLOAT * width * max(tensor.shape)):
        width = math.ceil(width / 2)
    return [slice(start, start + width) for start in range(0, rank, width)]


def _mttkrp(tensor: Tensor, factors: list[np.ndarray], mode: int) -> np.ndarray:
    packed = Factors.of([f[:0] if own == mode else f for own, f in enumerate(factors)])
    with tensor.engine.broadcast(packed) as shared:
        return tensor.total(
            (tensor.shape[mode], factors[mode].shape[1]),
            lambda out, block: add_mttkrp(block, shared(), mode, out),
        )


def unit_columns(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor with columns of length 1, and their former lengths. A zero column turns flat."""
    lengths = np.sqrt(np.einsum("ir,ir->r", factor, factor))
    scaled = np.divide(factor, np.where(lengths > 0, lengths, 1), order="C")
    scaled[:, lengths == 0] = len(factor) ** -0.5
    return scaled, lengths


def normalized(factors: Sequence[np.ndarray], signed: int) -> Kruskal:
    """Unit columns, and weights that descend from the largest and are not negative.

    Each column's largest entry is positive, except in mode `signed`, which keeps what is left of
    the component's sign.
    """
    units, lengths = zip(*map(unit_columns, factors), strict=True)
    weights, columns = np.prod(lengths, axis=0), np.arange(factors[0].shape[1])
    signs = [np.sign(unit[np.abs(unit).argmax(axis=0), columns]) for unit in units]
    signs[signed] = np.prod(signs, axis=0) * signs[signed]
    order = np.argsort(-weights, kind="stable")
    pairs = zip(units, signs, strict=True)
    return Kruskal(weights[order], [(unit * sign).take(order, axis=1) for unit, sign in pairs])
