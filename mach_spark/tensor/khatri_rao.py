"""Products of one block with the factors of a CP model, which all have the same columns."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.dense import aligned_zeros
from mach_spark.tensor.geometry import Shape, stored_order
from mach_spark.tensor.kernels.cp import add_entry_products
from mach_spark.tensor.kernels.products import add_outer_products
from mach_spark.tensor.products import Factors

_ENTRIES = 1 << 15  # whose rows are gathered at once
_PAIRS = 128  # of components, whose products with a dense block are taken at once
_KERNEL_ENTRIES = 128  # whose products stay in the processor's first cache


def khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of one row of each factor, for every combination of rows in C order."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), factors)


def _even_cut(shape: Shape) -> int:
    """The number of leading axes whose cells are most nearly as many as the other axes'."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def full(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The sum over the columns of their outer products."""
    shape = tuple(map(len, factors))
    cut = _even_cut(shape)
    return (khatri_rao(factors[:cut]) @ khatri_rao(factors[cut:]).T).reshape(shape)


def mttkrp(array: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """The array's unfolding times the Khatri-Rao product of all other factors.

    That product is never formed. One call of BLAS removes the half of the axes that lacks `mode`.
    """
    cut = _even_cut(array.shape)
    matrix = array.reshape(math.prod(array.shape[:cut]), -1)
    if mode < cut:
        left, partial = range(cut), matrix @ khatri_rao(factors[cut:])
    else:
        left, partial = range(cut, array.ndim), matrix.T @ khatri_rao(factors[:cut])
    if len(left) == 1:
        return partial
    before = math.prod(array.shape[left.start : mode])
    stacked = partial.reshape(before, array.shape[mode], -1, partial.shape[1])
    others = khatri_rao([factors[other] for other in left if other != mode])
    return np.einsum("aibr,abr->ir", stacked, others.reshape(before, -1, partial.shape[1]))


def _box_mttkrp(array: np.ndarray, rows: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Taking the axes in the order of memory spares a copy."""
    stored = stored_order(array)
    return mttkrp(array.transpose(stored), [rows[m] for m in stored], stored.index(mode))


def add_mttkrp(block: Block, factors: Factors, mode: int, out: np.ndarray) -> None:
    """Add the block's part of a tensor's MTTKRP to `out`. The mode's own factor is not read."""
    if isinstance(block, DenseBlock):
        rows = [factors[m][span] for m, span in enumerate(block.slices)]
        out[block.slices[mode]] += _box_mttkrp(block.values, rows, mode)
    else:
        entries = block.entries()
        scratch = aligned_zeros(_KERNEL_ENTRIES, out.shape[1])
        packed = factors.flat, factors.offsets
        add_entry_products(entries.index, entries.values, *packed, mode, out, scratch)


def _row_products(index: np.ndarray, factors: Sequence[np.ndarray], skip: int = -1) -> np.ndarray:
    rows = (factor[index[mode]] for mode, factor in enumerate(factors) if mode != skip)
    return functools.reduce(np.multiply, rows)


def predict_cp(block: Block, weights: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """A CP model's value for each of `block.values`."""
    if isinstance(block, DenseBlock):
        first, *rest = (f[span] for f, span in zip(factors, block.slices, strict=True))
        return full([first * weights, *rest])
    index = block.entries().index
    parts = np.array_split(index, 1 + index.shape[1] // _ENTRIES, axis=1)
    return np.concatenate([_row_products(part, factors) @ weights for part in parts])


def add_cp_equations(
    block: Block, weights: np.ndarray, factors: Sequence[np.ndarray], mode: int, out: np.ndarray
) -> None:
    """For a CP model, what `products.add_normal_equations` does for a Tucker model."""
    if not isinstance(block, DenseBlock):
        entries = block.entries()
        for start in range(0, entries.count, _ENTRIES):
            part = entries.at(slice(start, start + _ENTRIES))
            z = _row_products(part.index, factors, mode) * weights
            add_outer_products(part.index[mode], z, part.values, np.ones(part.count), out)
        return
    rows = [factor[span] for factor, span in zip(factors, block.slices, strict=True)]
    systems, present = out[block.slices[mode]], block.present.astype(float)
    systems[:, :, -1] += _box_mttkrp(block.values, rows, mode) * weights
    # The matrices are symmetric, so each pair of components is taken once.
    upper, lower = np.triu_indices(len(weights))
    for start in range(0, len(upper), _PAIRS):
        first = upper[start : start + _PAIRS]
        second = lower[start : start + _PAIRS]
        pairs = [factor.take(first, axis=1) * factor.take(second, axis=1) for factor in rows]
        sums = _box_mttkrp(present, pairs, mode) * (weights[first] * weights[second])
        systems[:, first, second] += sums
        systems[:, second, first] += sums * (first != second)
