"""A window's entries in the data's own units, and the scans that tell at which steps they lie."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset
from mach_spark.ingest.source import TensorSource
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.merge import merge
from mach_spark.tensor.wide import RawBlock


@dataclass(frozen=True)
class NewEntries:
    """Entries that a model does not hold yet."""

    tensor: Tensor
    layout: Layout
    replaced: SparseBlock  # the earlier values of the cells that have had more rows
    lead: int = 0  # the last steps, which only hosts with a fast clock have reached

    def between(self, start: int, stop: int) -> NewEntries:
        """Return the entries of some steps. The tensor's totals become bounds."""
        time = self.layout.time_mode
        if self.layout.time_axis.labels is None:
            start = 0  # Such indices stand for the model's own, so they must not move.
        steps = np.arange(start, stop)
        return NewEntries(
            self.tensor.take(time, steps),
            self.layout.between(start, stop),
            next(self.replaced.take(time, steps), SparseBlock.empty(self.tensor.order)),
            max(0, self.lead - (self.tensor.shape[time] - stop)),
        )

    def as_source(self, place: str) -> TensorSource:
        """Return the entries as an input that a model can be fitted to."""
        tensor = counted(self.tensor, self.tensor.blocks)
        blocks = cast(Dataset[RawBlock], tensor.blocks)
        return TensorSource(place, blocks, self.layout, tensor.entries, ordered=True)


def counted(like: Tensor, blocks: Dataset[Block]) -> Tensor:
    """Return a tensor of these blocks, with exact totals."""
    return scan(like.engine, blocks.cache(), like.shape, ScanOptions()).tensor


def selected(tensor: Tensor, keep: Callable[[Block], np.ndarray]) -> Tensor:
    """Return the entries that a mask over each block's values keeps. Dense blocks stay dense."""

    def select(block: Block) -> Iterator[Block]:
        if not (kept := keep(block)).all():
            if isinstance(block, DenseBlock):
                block = replace(block, weights=kept & block.present).with_values(block.values)
            else:
                block = block.entries(kept)
        if block.count:
            yield block

    return counted(tensor, tensor.blocks.flat_map(select))


def moved(tensor: Tensor, positions: Sequence[np.ndarray], layout: Layout) -> Tensor:
    """Return the tensor with index i of mode n changed to `positions[n][i]`."""

    def move(block: Block) -> Block:
        spans = [moves[slice(*span)] for moves, span in zip(positions, block.box, strict=True)]
        if all((np.diff(span) == 1).all() for span in spans):
            pairs = zip(spans, block.box, strict=True)
            return block.moved([span[0] - start for span, (start, _) in pairs])
        entries = block.entries()
        index = [moves[column] for moves, column in zip(positions, entries.index, strict=True)]
        return merge([replace(entries, index=np.array(index, INDEX))])

    return tensor.map(move, shape=layout.shape, probe=None)


def entries_by_step(tensor: Tensor, time: int) -> np.ndarray:
    """Return the number of entries at each index of the mode `time`."""

    def add(counts: np.ndarray, block: Block) -> None:
        if isinstance(block, SparseBlock):
            np.add.at(counts, block.index[time], 1.0)
        elif block.weights is None:
            counts[block.slices[time]] += block.count // block.values.shape[time]
        else:
            others = tuple(mode for mode in range(block.values.ndim) if mode != time)
            counts[block.slices[time]] += np.count_nonzero(block.present, axis=others)

    return tensor.total((tensor.shape[time],), add).astype(np.int64)


def last_steps(
    tensor: Tensor, time: int, positions: Sequence[np.ndarray] | None = None
) -> list[np.ndarray]:
    """Return for each index of each mode the last step with an entry, or -1.

    Steps are the tensor's indices in time, or what `positions[time]` makes of them.
    """
    indices = np.ix_(*(positions or map(np.arange, tensor.shape)))
    shapes = [index.shape for index in indices]
    with tensor.engine.broadcast(indices[time].astype(float)) as steps:

        def add(found: list[np.ndarray], block: Block) -> None:
            of_values = block.look_up(steps())
            if isinstance(
                block, SparseBlock
            ):  # A dense block need not repeat them for each series.
                of_values = np.broadcast_to(of_values, block.values.shape)
            for last in found:
                block.reduce_into(last, np.maximum, of_values)

        found = tensor.blocks.fold(
            lambda: [np.full(shape, -1.0) for shape in shapes],
            add,
            lambda first, second: list(map(np.maximum, first, second)),
        )
    return [last.ravel().astype(np.int64) for last in found]
