"""Simple means, which a model must beat to be worth anything in the gaps."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block, ones_like

_MOST_MEANS = 1 << 22  # in one table


@dataclass(frozen=True)
class Mean:
    over: tuple[int, ...]  # the modes that it is taken over
    table: np.ndarray  # of length 1 in those modes

    def predict(self, block: Block) -> np.ndarray:
        return np.broadcast_to(block.look_up(self.table), block.values.shape)


def simple_means(tensor: Tensor) -> list[tuple[int, ...]]:
    """The modes of each mean that is worth trying: all, all but one, and each alone."""
    modes = tuple(range(tensor.order))
    but_one = [modes[:mode] + modes[mode + 1 :] for mode in modes]
    candidates = dict.fromkeys([modes, *but_one, *((mode,) for mode in modes)])
    most = min(_MOST_MEANS, tensor.entries)
    return [over for over in candidates if math.prod(_table_shape(tensor, over)) <= most]


def mean_over(tensor: Tensor, over: tuple[int, ...]) -> Mean:
    """By one scan. Where no cell is present, the mean of all stands in."""

    def add(tables: np.ndarray, block: Block) -> None:
        block.reduce_into(tables[0], np.add, block.values)
        block.reduce_into(tables[1], np.add, ones_like(block).values)

    sums, counts = tensor.total((2, *_table_shape(tensor, over)), add)
    overall = np.full(sums.shape, sums.sum() / counts.sum())
    return Mean(over, np.divide(sums, counts, out=overall, where=counts > 0))


def _table_shape(tensor: Tensor, over: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if mode in over else length for mode, length in enumerate(tensor.shape))
