"""A model's errors on its own data: their sum of squares, and the largest one of any cell."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import Shape, ranges, run_box
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import add_energies

# The absent cells that are searched one by one: this many, or else this many for each entry.
MOST_CELLS = 1 << 30
_CELLS_PER_ENTRY = 64


@dataclass
class CellErrors:
    """The errors of the present cells."""

    squares: float
    largest: float  # in the data's units
    covered: list[np.ndarray]  # for each slice of each mode, the model's energy in those cells

    def merge(self, other: "CellErrors") -> "CellErrors":
        covered = [ours + theirs for ours, theirs in zip(self.covered, other.covered, strict=True)]
        return CellErrors(self.squares + other.squares, max(self.largest, other.largest), covered)

    def absent_energies(self, model: Tucker) -> list[np.ndarray]:
        """For each slice of each mode, the model's energy in the absent cells."""
        energies = []
        for mode, factor in enumerate(model.factors):
            whole = np.einsum("ir,ir->i", factor @ model.gram(mode), factor)
            energies.append(np.maximum(0.0, whole - self.covered[mode]))
        return energies


def present_errors(tensor: Tensor, model: Tucker, units: np.ndarray) -> CellErrors:
    """One scan. `units` broadcasts against the tensor, and turns errors into the data's units."""
    shape = tensor.shape
    with tensor.engine.broadcast((model, units)) as shared:

        def add(total: CellErrors, block: Block) -> None:
            model, units = shared()
            expected = block.with_values(model.predict(block))
            errors = np.abs(block.values - expected.values)
            total.squares += energy(errors)
            errors *= block.look_up(units)
            total.largest = max(total.largest, float(errors.max(initial=0.0)))
            for mode, covered in enumerate(total.covered):
                add_energies(expected, mode, covered)

        def zero() -> CellErrors:
            return CellErrors(0.0, 0.0, [np.zeros(length) for length in shape])

        return tensor.blocks.fold(zero, add, CellErrors.merge)


def largest_with_absent(
    tensor: Tensor, model: Tucker, units: np.ndarray, present: CellErrors
) -> tuple[float, bool]:
    """Return the largest error if absent cells are zeros, and whether it is only an upper bound.

    No absent cell has more of the model's energy than all those of its slice together. So only the
    slices are searched in which that could beat the largest error of a present cell.
    """
    bounds = []
    for mode, energies in enumerate(present.absent_energies(model)):
        bounds.append(np.sqrt(energies) * dense.unfold(units, mode).max(axis=1))
    suspects = [np.flatnonzero(bound > present.largest) for bound in bounds]
    cells = math.prod(map(len, suspects))
    if not cells:
        return present.largest, False
    if cells > max(MOST_CELLS, _CELLS_PER_ENTRY * tensor.entries):
        return min(float(bound.max()) for bound in bounds), True
    for mode, indices in enumerate(suspects):
        tensor = tensor.take(mode, indices)
    largest = _largest_absent(tensor, model.at(suspects), _units_at(units, suspects))
    return max(present.largest, largest), False


def _largest_absent(tensor: Tensor, model: Tucker, units: np.ndarray) -> float:
    """Compute the model box by box, and leave out the cells that the tensor has in each box."""
    engine = tensor.engine
    shape = tensor.shape
    box = run_box(shape, tile_entries(engine))
    counts = [math.ceil(length / side) for length, side in zip(shape, box, strict=True)]
    boxes = math.prod(counts)

    def by_box(block: Block) -> Iterator[tuple[int, np.ndarray]]:
        corners, offsets = np.divmod(block.entries().index, np.array(box)[:, None])
        places = np.ravel_multi_index(tuple(offsets), box)
        order, runs = ranges(np.ravel_multi_index(tuple(corners), counts), np.arange(boxes + 1))
        places = places if order is None else places[order]
        return ((number, places[rows]) for number, rows in runs.items())

    with engine.broadcast((model, units)) as shared:

        def largest(group: tuple[int, list[np.ndarray]]) -> float:
            number, places = group
            model, units = shared()
            indices = _indices_of(np.unravel_index(number, counts), box, shape)
            rows = [factor.T for factor in model.at(indices).factors]
            errors = np.abs(dense.multiply(model.core, rows)) * _units_at(units, indices)
            errors[np.unravel_index(np.concatenate(places), box)] = 0.0
            return float(errors.max())

        # A box without entries must be searched too.
        nothing = list(zip(range(boxes), itertools.repeat(np.zeros(0, np.intp))))
        pieces = tensor.blocks.flat_map(by_box).union(engine.distribute(nothing))
        partitions = max(engine.budget.slots, math.ceil(tensor.entries / tile_entries(engine)))
        groups = pieces.group_by_key(partitions)
        try:
            return max(groups.map(largest).collect())
        finally:
            groups.release()


def _indices_of(corner: Sequence[np.intp], box: Shape, shape: Shape) -> list[np.ndarray]:
    sides = zip(map(int, corner), box, shape, strict=True)
    return [np.arange(n * side, min((n + 1) * side, length)) for n, side, length in sides]


def _units_at(units: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
    pairs = zip(indices, units.shape, strict=True)
    return units[np.ix_(*(index if length > 1 else [0] for index, length in pairs))]
