"""A core with its factors, and the changes of form that leave their product as it is."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.distributed.projection import project
from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.norms import norm
from mach_spark.tensor.products import add_normal_equations, predict


class Tucker(NamedTuple):
    core: np.ndarray
    factors: list[np.ndarray]

    def at(self, positions: Sequence[np.ndarray]) -> "Tucker":
        """The model of the slices at these indices of each mode."""
        pairs = zip(self.factors, positions, strict=True)
        return Tucker(self.core, [factor[own] for factor, own in pairs])

    def predict(self, block: Block) -> np.ndarray:
        return predict(block, self.core, self.factors)

    def energy(self) -> float:
        """The squared norm of the product, whether or not the factors are orthonormal."""
        grams = [factor.T @ factor for factor in self.factors]
        return float(np.vdot(self.core, dense.multiply(self.core, grams)))

    def gram(self, mode: int) -> np.ndarray:
        return core_gram(self.core, [factor.T @ factor for factor in self.factors], mode)

    def products(self, tensor: Tensor, mode: int) -> np.ndarray:
        [projection] = project(tensor, self.factors, [mode])
        products = projection.times(dense.unfold(self.core, mode).T)
        projection.release()
        return products

    def add_normal_equations(self, block: Block, mode: int, out: np.ndarray) -> None:
        add_normal_equations(block, self.core, self.factors, mode, out)


def core_gram(core: np.ndarray, grams: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """The inner products of the model's parts that one mode's components multiply."""
    others = [None if other == mode else gram for other, gram in enumerate(grams)]
    return dense.unfold(dense.multiply(core, others), mode) @ dense.unfold(core, mode).T


def with_orthonormal(model: Tucker, mode: int) -> tuple[Tucker, np.ndarray]:
    """The same model with one factor made orthonormal, and R such that old = new R."""
    q, r = dense.tall_qr(model.factors[mode])
    factors = [q if other == mode else factor for other, factor in enumerate(model.factors)]
    return Tucker(dense.mode_product(model.core, r.T, mode), factors), r


def orthonormalized(model: Tucker) -> Tucker:
    """The same model with all factors made orthonormal."""
    for mode in range(model.core.ndim):
        model, _ = with_orthonormal(model, mode)
    return model


def canonical(model: Tucker, uncompressed: Collection[int] = ()) -> Tucker:
    """All-orthogonal and ordered by energy, with each column's largest entry positive.

    The factors of `uncompressed` modes are left as they are.
    """
    core, factors = model.core, list(model.factors)
    scale = norm(core) or 1.0
    for mode in (mode for mode in range(core.ndim) if mode not in uncompressed):
        unfolded = dense.unfold(core, mode) / scale
        rotation = dense.top_eigenpairs(unfolded @ unfolded.T, len(unfolded))[1]
        factor = factors[mode] @ rotation
        signs = np.sign([column[np.abs(column).argmax()] for column in factor.T])
        factor *= signs
        core, factors[mode] = dense.mode_product(core, rotation * signs, mode), factor
    return Tucker(core, factors)


def expanded(
    model: Tucker, uncompressed: Collection[int]
) -> tuple[np.ndarray, tuple[np.ndarray | None, ...]]:
    """The core with the factors of `uncompressed` modes multiplied in, and the other factors."""
    pairs = list(enumerate(model.factors))
    core = dense.multiply(model.core, [f.T if m in uncompressed else None for m, f in pairs])
    return np.ascontiguousarray(core), tuple(None if m in uncompressed else f for m, f in pairs)


def contracted(core: np.ndarray, matrices: Sequence[np.ndarray | None]) -> Tucker:
    """The inverse of `expanded`: a factor for every mode, and no more columns than it needs."""
    factors = []
    for mode, matrix in enumerate(matrices):
        if matrix is None:
            matrix, r = np.linalg.qr(dense.unfold(core, mode))
            core = dense.fold(r, mode, core.shape)
        factors.append(matrix)
    return Tucker(core, factors)
