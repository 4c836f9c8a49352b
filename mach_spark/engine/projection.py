"""Mode products: a tensor projected on the factors of all modes but one.

Small projections are summed on the driver, all in one scan. A large one stays in row blocks.
A large factor is cut up and joined with the entries by key; the others are broadcast.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import pairwise

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.engine.matrix import DriverMatrix, Matrix, RowMatrix
from mach_spark.engine.routes import FLOAT
from mach_spark.engine.tensor import Tensor, add_in_place
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.matrices import Rows
from mach_spark.tensor.merge import even_cuts
from mach_spark.tensor.products import Factors, add_projections, empty_projection, projection_width
from mach_spark.tensor.stacking import thickened

Sums = dict[int, np.ndarray]  # a projection for each of some modes

# PySpark looks at its memory only after a hundred elements, so those of a shuffle are small.
_SHUFFLED_BYTES = 1 << 20


def project(tensor: Tensor, factors: Sequence[np.ndarray], modes: Sequence[int]) -> list[Matrix]:
    """For each of `modes`, the unfolding of the tensor times all other factors."""
    ranks = [factor.shape[1] for factor in factors]
    summed = tensor.routes.summed_modes(tensor.shape, ranks, modes)
    found = _summed(tensor, factors, summed) if summed else {}
    joins = functools.cache(lambda joined: _join(tensor, factors[joined], joined))
    for mode in modes:
        if mode not in found:
            joined = tensor.routes.joined_mode(tensor.shape, ranks, mode)
            if joined is None:
                found[mode] = _row_by_row(tensor, factors, mode)
            else:
                found[mode] = _by_join(tensor, factors, mode, joined, joins(joined))
    return [found[mode] for mode in modes]


def core_of(tensor: Tensor, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The tensor projected on all factors."""
    ranks = [factor.shape[1] for factor in factors]
    mode = min(range(tensor.order), key=lambda m: tensor.shape[m] / ranks[m])
    [projection] = project(tensor, factors, [mode])
    unfolded = projection.premultiplied(factors[mode])
    projection.release()
    return dense.fold(unfolded, mode, ranks)


def _without(factors: Sequence[np.ndarray], *modes: int) -> list[np.ndarray]:
    """The factors, less the rows of those that a task has no use for."""
    return [factor[:0] if mode in modes else factor for mode, factor in enumerate(factors)]


def _shape_of(tensor: Tensor, factors: Sequence[np.ndarray], mode: int) -> tuple[int, int]:
    return tensor.shape[mode], projection_width([factor.shape[1] for factor in factors], mode)


def _summed(tensor: Tensor, factors: Sequence[np.ndarray], modes: list[int]) -> dict[int, Matrix]:
    shapes = {mode: _shape_of(tensor, factors, mode) for mode in modes}
    needed = _without(factors, *modes) if len(modes) == 1 else factors
    widths, most = {mode: shape[1] for mode, shape in shapes.items()}, tensor.routes.stack_cells()
    blocks = tensor.blocks.map_runs(lambda run: thickened(run, widths, most))
    with tensor.routes.engine.broadcast(Factors.of(needed)) as shared:

        def add(outs: Sums, block: Block) -> None:
            if not outs:
                outs |= {mode: empty_projection(block, mode, shapes[mode]) for mode in modes}
            add_projections(block, shared(), outs)

        sums = blocks.fold(dict, add, _added)
    sums = sums or {mode: np.zeros(shape) for mode, shape in shapes.items()}
    return {mode: DriverMatrix(tensor.routes, array) for mode, array in sums.items()}


def _added(a: Sums, b: Sums) -> Sums:
    return {mode: add_in_place(a[mode], b[mode]) for mode in a} if a and b else a or b


def _rows(blocks: Sequence[Block], factors: Factors, mode: int, start: int, stop: int) -> Rows:
    """The non-zero rows of a projection of blocks that lie between `start` and `stop`."""
    out = dense.aligned_zeros(stop - start, projection_width(factors.widths.tolist(), mode))
    for block in blocks:
        add_projections(block, factors, {mode: out}, start)
    used = np.flatnonzero(out.any(axis=1))
    return Rows(start + used, out if len(used) == len(out) else out[used])


def _row_by_row(tensor: Tensor, factors: Sequence[np.ndarray], mode: int) -> Matrix:
    """Tiles of `mode` hold whole rows, which are cheaper to compute again than to keep."""
    shape = _shape_of(tensor, factors, mode)
    tiles = tensor.tiles(mode, max(1, tensor.routes.tile_bytes() // (shape[1] * FLOAT)))
    cuts, packed = tiles.cuts, Factors.of(_without(factors, mode))

    @contextmanager
    def rows() -> Iterator[Dataset[Rows]]:
        with tensor.routes.engine.broadcast(packed) as shared:
            yield tiles.blocks.map(lambda t: _rows(t[1], shared(), mode, *cuts[t[0] : t[0] + 2]))

    return RowMatrix(tensor.routes, shape, rows)


def _join(tensor: Tensor, factor: np.ndarray, mode: int) -> Dataset:
    """Each tile of a mode, with the first of its indices and its rows of the mode's factor."""
    tiles = tensor.tiles(mode, max(1, tensor.routes.tile_bytes() // factor[0].nbytes))
    spans = enumerate(pairwise(tiles.cuts.tolist()))
    return tiles.blocks.join([(key, (start, factor[start:stop])) for key, (start, stop) in spans])


def _by_join(
    tensor: Tensor, factors: Sequence[np.ndarray], mode: int, joined: int, pairs: Dataset
) -> Matrix:
    """Multiply tiles by their rows of the joined factor, and reduce by ranges of `mode`."""
    routes, shape = tensor.routes, _shape_of(tensor, factors, mode)
    nbytes = shape[0] * shape[1] * FLOAT
    cuts = even_cuts(shape[0], nbytes / _SHUFFLED_BYTES)

    with routes.engine.broadcast(_without(factors, mode, joined)) as small:
        multiply = _tile_product(small, mode, joined, cuts)
        partial = pairs.flat_map(lambda pair: multiply(*pair[1]))
        partitions = min(
            len(cuts) - 1, max(routes.budget.slots, nbytes // routes.tile_bytes() // 4)
        )
        rows = partial.reduce_by_key(Rows.plus, partitions).map(lambda pair: pair[1]).cache()
    return RowMatrix(routes, shape, lambda: nullcontext(rows), kept=rows)


def _tile_product(
    small: Callable[[], list[np.ndarray]], mode: int, joined: int, cuts: np.ndarray
) -> Callable[[list[Block], tuple[int, np.ndarray]], Iterator[tuple[int, Rows]]]:
    def multiply(blocks: list[Block], piece: tuple[int, np.ndarray]) -> Iterator[tuple[int, Rows]]:
        start, rows = piece
        factors = Factors.of([rows if m == joined else f for m, f in enumerate(small())])
        offset = [-start if m == joined else 0 for m in range(len(factors.widths))]
        ranges: dict[int, list[Block]] = {}
        for block in blocks:
            for key, part in block.moved(offset).split(mode, cuts):
                ranges.setdefault(key, []).append(part)
        for key, parts in ranges.items():
            yield key, _rows(parts, factors, mode, *cuts[key : key + 2])

    return multiply
