"""Products of one block with factor matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import stored_order
from mach_spark.tensor.kernels.products import add_outer_products, add_projection
from mach_spark.tensor.merge import sorted_with_order

_WORKSPACE = 1 << 20  # elements of the largest temporary array
_WIDE_ROW = 200  # elements; fetching such a row for each entry costs more than sorting the entries
_EXCESS = 3  # elements past the end of a row, as the kernel takes four at a time


@dataclass(frozen=True)
class Factors:
    """One matrix for each mode, end to end in one array, as the compiled kernel takes them."""

    flat: np.ndarray
    offsets: np.ndarray
    widths: np.ndarray
    identities: frozenset[int]  # the modes whose product changes nothing

    @classmethod
    def of(cls, matrices: Sequence[np.ndarray]) -> Factors:
        offsets = np.cumsum([0, *(matrix.size for matrix in matrices)])
        flat = dense.aligned_zeros(offsets[-1] + _EXCESS)
        np.concatenate([matrix.ravel() for matrix in matrices], out=flat[:-_EXCESS])
        square = ((mode, m) for mode, m in enumerate(matrices) if len(m) == m.shape[1])
        identities = frozenset(mode for mode, m in square if np.array_equal(m, np.eye(len(m))))
        return cls(flat, offsets, np.array([m.shape[1] for m in matrices]), identities)

    def __getitem__(self, mode: int) -> np.ndarray:
        return self.flat[self.offsets[mode] : self.offsets[mode + 1]].reshape(-1, self.widths[mode])


def projection_width(ranks: Sequence[int], mode: int) -> int:
    return math.prod(int(rank) for other, rank in enumerate(ranks) if other != mode)


def empty_projection(block: Block, mode: int, shape: tuple[int, int]) -> np.ndarray:
    """Zeros for `add_projections`, laid out so that blocks like this one add to them quickly."""
    if isinstance(block, DenseBlock) and stored_order(block.values)[-1] == mode:
        return dense.aligned_zeros(*shape[::-1]).T
    return dense.aligned_zeros(*shape)


def add_projections(
    block: Block, factors: Factors, outs: MutableMapping[int, np.ndarray], first_row: int = 0
) -> None:
    """For each mode n of `outs`, add the block, projected on all other factors, to outs[n].

    outs[n] has a row for each index of mode n from `first_row`, and a column for each
    combination of the other modes' components, in C order. An array may be replaced by a copy.
    """
    if isinstance(block, DenseBlock):
        _add_dense(block, factors, outs, first_row)
        return
    packed = factors.flat, factors.offsets, factors.widths
    for mode, out in outs.items():
        outs[mode] = out = np.ascontiguousarray(out)
        scratch = dense.aligned_zeros(2 * out.shape[1] + factors.widths.max() + _EXCESS)
        own = _by_rows(block, mode) if out.shape[1] >= _WIDE_ROW else block
        add_projection(*own.fibres, *packed, mode, first_row, out, scratch)


def _by_rows(block: SparseBlock, mode: int) -> SparseBlock:
    """The entries in the order of `mode`, so that each row of the projection is fetched once."""
    column = block.index[mode]
    if not block.count or (column[1:] >= column[:-1]).all():
        return block
    return block.at(sorted_with_order(column.astype(np.int64))[0])


def _add_dense(
    block: DenseBlock,
    factors: Factors,
    outs: Mapping[int, np.ndarray],
    first_row: int,
) -> None:
    # Working in the order of memory makes every product one call of BLAS with no copy.
    stored, lengths = stored_order(block.values), np.array(block.values.shape)
    axis_of = np.argsort(stored)
    idle = {m for m in factors.identities if lengths[m] == factors.widths[m]}
    ratios = factors.widths / lengths
    # A mode that is no target goes first if it shrinks, since all targets then share its product.
    shrinking = sorted(range(len(lengths)), key=lambda m: (m in outs or ratios[m] > 0.5, ratios[m]))
    partial: dict[tuple[int, ...], np.ndarray] = {(): block.values.transpose(stored)}
    for target, out in outs.items():
        done: tuple[int, ...] = ()
        for mode in shrinking:
            if mode == target or mode in idle:
                continue
            if (*done, mode) not in partial:
                rows = factors[mode][block.slices[mode]]
                partial[*done, mode] = dense.mode_product(partial[done], rows, axis_of[mode])
            done = (*done, mode)
        start, stop = block.box[target]
        projected = np.moveaxis(partial[done].transpose(axis_of), target, 0)
        # Splitting an axis never copies, whatever the layout of `out`.
        rows = out[start - first_row : stop - first_row].reshape(projected.shape)
        rows += projected


def add_energies(block: Block, mode: int, out: np.ndarray) -> None:
    """Add the squares of the block's values to `out`, by their index in `mode`."""
    if isinstance(block, DenseBlock):
        axes = list(range(block.values.ndim))
        out[block.slices[mode]] += np.einsum(block.values, axes, block.values, axes, [mode])
    else:
        np.add.at(out, block.index[mode], np.square(block.values))


def predict(block: Block, core: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """A Tucker model's value for each of `block.values`."""
    if isinstance(block, DenseBlock):
        spans = zip(factors, block.slices, strict=True)
        return dense.multiply(core, [factor[span].T for factor, span in spans])
    block = block.entries()
    return np.einsum("er,er->e", _regressors(block, core, factors, 0), factors[0][block.index[0]])


def _regressors(
    block: SparseBlock, core: np.ndarray, factors: Sequence[np.ndarray], mode: int
) -> np.ndarray:
    """(n, r_mode): the vectors z such that an entry's model value is z . factors[mode][i]."""
    first, *rest = (other for other in range(core.ndim) if other != mode)
    matrix = core.transpose(first, *rest, mode).reshape(core.shape[first], -1)
    out = np.empty((block.count, core.shape[mode]))
    step = max(1, _WORKSPACE // matrix.shape[1])
    for start in range(0, block.count, step):
        index = block.index[:, start : start + step]
        partial = factors[first][index[first]] @ matrix
        for other in rest:
            stacked = partial.reshape(len(partial), core.shape[other], -1)
            partial = np.einsum("er,erk->ek", factors[other][index[other]], stacked)
        out[start : start + step] = partial
    return out


def add_normal_equations(
    block: Block, core: np.ndarray, factors: Sequence[np.ndarray], mode: int, out: np.ndarray
) -> None:
    """Add each row's least-squares system over the block's present cells to `out`.

    out[i] is (r, r + 1): the weighted sum of z z' beside that of z x, where x is an entry in
    slice i of `mode` and z . factors[mode][i] is its model value.
    """
    rank = core.shape[mode]
    step = max(1, _WORKSPACE // rank**2)
    if isinstance(block, DenseBlock):
        others = [None if m == mode else factors[m][s].T for m, s in enumerate(block.slices)]
        z = dense.unfold(dense.multiply(core, others), mode).T
        rows = out[block.slices[mode]]
        rows[:, :, rank] += dense.unfold(block.values, mode) @ z
        if block.weights is None:
            rows[:, :, :rank] += z.T @ z
            return
        present = dense.unfold(block.present, mode)
        for start in range(0, len(z), step):
            part = z[start : start + step]
            squares = np.einsum("er,es->ers", part, part).reshape(len(part), -1)
            sums = present[:, start : start + step].astype(float) @ squares
            rows[:, :, :rank] += sums.reshape(-1, rank, rank)
        return
    block = block.entries()
    weights = np.ones(block.count) if block.weights is None else block.weights
    for start in range(0, block.count, step):
        part_of = block.at(slice(start, start + step))
        z = _regressors(part_of, core, factors, mode)
        rows_of, values = part_of.index[mode].copy(), part_of.values.copy()
        add_outer_products(rows_of, z, values, weights[start : start + step], out)
