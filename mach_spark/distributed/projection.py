"""Mode products: a tensor projected on the factors of all modes but one.

Small projections are summed on the driver, all in one scan. A large one stays in row blocks.
A large factor is cut up and joined with the entries by key; the others are broadcast.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import pairwise

import numpy as np

from mach_spark.distributed.matrix import DriverMatrix, Matrix, RowMatrix
from mach_spark.distributed.tensor import Tensor, add_in_place
from mach_spark.engine.base import Dataset
from mach_spark.engine.planner.products import joined_mode, keeps_rows, summed_modes
from mach_spark.engine.planner.sizes import stack_cells, tile_bytes
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.merge import even_cuts
from mach_spark.tensor.products import (
    Factors,
    add_energies,
    add_projections,
    empty_projection,
    projection_width,
)
from mach_spark.tensor.stacking import stack_thin_blocks
from mach_spark.tensor.unfolding import Rows

Sums = dict[int, np.ndarray]  # a projection for each of some modes
Keyed = tuple[tuple[int, int], Rows]  # by mode, and by range of its indices

# PySpark looks at its memory only after a hundred elements, so those of a shuffle are small.
_SHUFFLED_BYTES = 1 << 20
_ENERGIES = -1  # the key in `Sums` for the slices' sums of squares


def project(tensor: Tensor, factors: Sequence[np.ndarray], modes: Sequence[int]) -> list[Matrix]:
    """For each of `modes`, the unfolding of the tensor times all other factors."""
    ranks = [factor.shape[1] for factor in factors]
    summed = summed_modes(tensor.engine, tensor.shape, ranks, modes)
    sums = _summed(tensor, factors, summed) if summed else {}
    found: dict[int, Matrix] = {mode: DriverMatrix(tensor.engine, sums[mode]) for mode in sums}
    joins: dict[int, list[int]] = {}
    for mode in (mode for mode in modes if mode not in found):
        if (joined := joined_mode(tensor.engine, tensor.shape, ranks, mode)) is None:
            found[mode] = _row_by_row(tensor, factors, mode)
        else:
            joins.setdefault(joined, []).append(mode)
    for joined, targets in joins.items():
        found |= _by_join(tensor, factors, targets, joined)
    return [found[mode] for mode in modes]


def project_with_energies(
    tensor: Tensor, factors: Sequence[np.ndarray], mode: int
) -> tuple[Matrix, np.ndarray]:
    """A mode's projection and its slices' sums of squares, in one scan if the driver sums both."""
    ranks = [factor.shape[1] for factor in factors]
    if not summed_modes(tensor.engine, tensor.shape, ranks, [mode]):
        energies = tensor.slice_energies([mode])[mode]
        return project(tensor, factors, [mode])[0], energies
    sums = _summed(tensor, factors, [mode], with_energies=True)
    return DriverMatrix(tensor.engine, sums[mode]), sums[_ENERGIES]


def projector_of(tensor: Tensor) -> Callable[[Sequence[np.ndarray], int], Matrix]:
    """`project` for one mode at a time, as HOOI asks."""
    return lambda factors, mode: project(tensor, factors, [mode])[0]


def core_of(tensor: Tensor, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The tensor projected on all factors."""
    ranks = [factor.shape[1] for factor in factors]
    mode = min(range(tensor.order), key=lambda m: tensor.shape[m] / ranks[m])
    [projection] = project(tensor, factors, [mode])
    unfolded = projection.premultiplied(factors[mode])
    projection.release()
    return dense.fold(unfolded, mode, ranks)


def _without(factors: Sequence[np.ndarray], mode: int) -> list[np.ndarray]:
    """The factors, less the rows of one that a task has no use for."""
    return [factor[:0] if own == mode else factor for own, factor in enumerate(factors)]


def _needed(factors: Sequence[np.ndarray], modes: list[int]) -> Sequence[np.ndarray]:
    return _without(factors, modes[0]) if len(modes) == 1 else factors


def _shape_of(tensor: Tensor, factors: Sequence[np.ndarray], mode: int) -> tuple[int, int]:
    return tensor.shape[mode], projection_width([factor.shape[1] for factor in factors], mode)


def _summed(
    tensor: Tensor, factors: Sequence[np.ndarray], modes: list[int], *, with_energies: bool = False
) -> Sums:
    shapes = {mode: _shape_of(tensor, factors, mode) for mode in modes}
    widths, most = {mode: shape[1] for mode, shape in shapes.items()}, stack_cells(tensor.engine)
    blocks = tensor.blocks.map_runs(lambda run: stack_thin_blocks(run, widths, most))
    with tensor.engine.broadcast(Factors.of(_needed(factors, modes))) as shared:

        def add(sums: Sums, block: Block) -> None:
            outs = {
                mode: sums[mode] if sums else empty_projection(block, mode, shapes[mode])
                for mode in modes
            }
            add_projections(block, shared(), outs)
            sums |= outs
            if with_energies:
                energies = sums.setdefault(_ENERGIES, np.zeros(shapes[modes[0]][0]))
                add_energies(block, modes[0], energies)

        sums = blocks.fold(dict, add, _added)
    return sums or {mode: np.zeros(shape) for mode, shape in shapes.items()}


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
    """Tiles of `mode` hold whole rows, so each tile's part of the projection is final."""
    shape = _shape_of(tensor, factors, mode)
    tiles = tensor.tiles(mode, max(1, tile_bytes(tensor.engine) // (shape[1] * FLOAT)))
    cuts, packed = tiles.cuts, Factors.of(_without(factors, mode))

    @contextmanager
    def rows() -> Iterator[Dataset[Rows]]:
        with tensor.engine.broadcast(packed) as shared:
            yield tiles.blocks.map(lambda t: _rows(t[1], shared(), mode, *cuts[t[0] : t[0] + 2]))

    if not keeps_rows(math.prod(shape) * FLOAT, tensor.nbytes):
        return RowMatrix(tensor.engine, shape, rows)
    with rows() as computed:
        return _kept(tensor, shape, computed)


def _kept(tensor: Tensor, shape: tuple[int, int], rows: Dataset[Rows]) -> Matrix:
    kept = rows.cache()
    return RowMatrix(tensor.engine, shape, lambda: nullcontext(kept), kept=kept)


def _join(tensor: Tensor, factor: np.ndarray, mode: int) -> Dataset:
    """Each tile of a mode, with the first of its indices and its rows of the mode's factor."""
    tiles = tensor.tiles(mode, max(1, tile_bytes(tensor.engine) // factor[0].nbytes))
    spans = enumerate(pairwise(tiles.cuts.tolist()))
    return tiles.blocks.join([(key, (start, factor[start:stop])) for key, (start, stop) in spans])


def _by_join(
    tensor: Tensor, factors: Sequence[np.ndarray], modes: list[int], joined: int
) -> dict[int, Matrix]:
    """Multiply tiles by their rows of the joined factor, and reduce by ranges of each mode."""
    engine, shapes = tensor.engine, {mode: _shape_of(tensor, factors, mode) for mode in modes}
    sizes = {mode: math.prod(shape) * FLOAT for mode, shape in shapes.items()}
    cuts = {mode: even_cuts(shapes[mode][0], sizes[mode] / _SHUFFLED_BYTES) for mode in modes}
    partitions = min(
        sum(len(own) - 1 for own in cuts.values()),
        max(engine.budget.slots, sum(sizes.values()) // tile_bytes(engine) // 4),
    )
    with engine.broadcast(_needed(_without(factors, joined), modes)) as small:
        multiply = _tile_products(small, joined, cuts)
        partial = _join(tensor, factors[joined], joined).flat_map(lambda pair: multiply(*pair[1]))
        reduced = partial.reduce_by_key(Rows.plus, partitions)

    def rows(mode: int) -> Dataset[Rows]:
        return reduced.filter(lambda pair: pair[0][0] == mode).map(lambda pair: pair[1])

    return {mode: _kept(tensor, shapes[mode], rows(mode)) for mode in modes}


def _tile_products(
    small: Callable[[], Sequence[np.ndarray]], joined: int, cuts: dict[int, np.ndarray]
) -> Callable[[list[Block], tuple[int, np.ndarray]], Iterator[Keyed]]:
    def multiply(blocks: list[Block], piece: tuple[int, np.ndarray]) -> Iterator[Keyed]:
        start, rows = piece
        factors = Factors.of([rows if m == joined else f for m, f in enumerate(small())])
        offset = [-start if m == joined else 0 for m in range(len(factors.widths))]
        blocks = [block.moved(offset) for block in blocks]
        for mode, own in cuts.items():
            ranges: dict[int, list[Block]] = {}
            for key, part in (pair for block in blocks for pair in block.split(mode, own)):
                ranges.setdefault(key, []).append(part)
            for key, parts in ranges.items():
                yield (mode, key), _rows(parts, factors, mode, *own[key : key + 2])

    return multiply
