"""Split the present cells into those that a trial fit sees and those that judge it."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import INDEX, Shape
from mach_spark.tensor.sampling import HashSampler

_FOLDS = 10
_MOST_FITTED = 1 << 22  # entries, in the fits of all folds together
_MOST_HELD = 1 << 20  # cells in a fold, unless that would be fewer than `_ENOUGH_BOXES`
_ENOUGH_BOXES = 5000  # for an error that heavy tails do not throw off


@dataclass(frozen=True)
class Fold:
    training: Tensor
    held: Tensor
    spanned: frozenset[int]  # the modes that each held-out box spans


@dataclass(frozen=True)
class Folds:
    """Tiles the tensor with boxes of some `extents`, and deals those into folds by a hash."""

    tensor: Tensor
    extents: Shape
    seed: int

    @property
    def boxes(self) -> float:
        """About how many boxes the present cells would fill."""
        return self.tensor.entries / math.prod(self.extents)

    @property
    def share(self) -> float:
        """Of the cells, in each fold."""
        return min(1 / _FOLDS, max(_MOST_HELD / self.tensor.entries, _ENOUGH_BOXES / self.boxes))

    @property
    def needed(self) -> int:
        """How many folds it takes to hold out enough boxes, as far as that is quick."""
        enough = round(_ENOUGH_BOXES / (self.share * self.boxes))
        return max(1, min(enough, _MOST_FITTED // self.tensor.entries))

    def each(self, count: int) -> Generator[Fold, None, None]:
        """Yield up to `count` folds.

        A fold is cached until the next is asked for. One with nothing on either side is skipped.
        """
        left = count
        spanned = frozenset(np.flatnonzero(np.equal(self.extents, self.tensor.shape)).tolist())
        for number in range(_FOLDS):
            held = _Held(self.extents, number * self.share, (number + 1) * self.share, self.seed)
            fold = Fold(_part(self.tensor, held.outside), _part(self.tensor, held.inside), spanned)
            try:
                if fold.training.norm and fold.held.entries:
                    left -= 1
                    yield fold
            finally:
                for part in (fold.training, fold.held):
                    part.drop_tiles()
                    part.blocks.release()
            if not left:
                return


@dataclass(frozen=True)
class _Held:
    """The boxes whose hash, as a share of its range, lies from `low` until before `high`."""

    extents: Shape
    low: float
    high: float
    seed: int

    def inside(self, block: Block) -> Block:
        return block.entries(self._mask(block))

    def outside(self, block: Block) -> Block:
        """A dense block stays dense."""
        hidden = self._mask(block)
        if not isinstance(block, DenseBlock):
            return block.entries(~hidden)
        values = np.where(hidden, 0.0, block.values)
        return DenseBlock(block.origin, values, block.present & ~hidden)

    def _mask(self, block: Block) -> np.ndarray:
        """A mask over `block.values`."""
        if not isinstance(block, DenseBlock):
            entries = block.entries()
            boxes = entries.index // np.array(self.extents, INDEX)[:, None]
            return self._chosen(SparseBlock(boxes, entries.values))
        spans = zip(block.box, self.extents, strict=True)
        numbers = [np.arange(*span) // extent for span, extent in spans]
        origin = tuple(int(along[0]) for along in numbers)
        places = [along - along[0] for along in numbers]
        grid = DenseBlock(origin, np.zeros([along[-1] + 1 for along in places]))
        return self._chosen(grid)[np.ix_(*places)]

    def _chosen(self, boxes: Block) -> np.ndarray:
        below = HashSampler(self.low, self.seed).keeps(boxes)
        return HashSampler(self.high, self.seed).keeps(boxes) & ~below


def _part(tensor: Tensor, of_block: Callable[[Block], Block]) -> Tensor:
    blocks = tensor.blocks.map(of_block).filter(lambda block: block.count > 0).cache()
    return replace(tensor, blocks=blocks).counted()
