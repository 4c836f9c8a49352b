"""Find the cells of a grid that no row has, a range of them at a time."""

import math
from collections.abc import Iterator

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.tensor.geometry import INDEX, Shape

Places = tuple[int, np.ndarray]  # the number of a range of cells, and some places in it


def absent_cells(
    engine: Engine, listed: Dataset[np.ndarray], shape: Shape, length: int
) -> Dataset[np.ndarray]:
    """Return the cells that are not `listed`, in (modes, cells) arrays of at most `length`."""
    cells = math.prod(shape)
    count = math.ceil(cells / length)

    def by_range(index: np.ndarray) -> Iterator[Places]:
        numbers = np.sort(np.ravel_multi_index(tuple(index), shape))
        starts = np.flatnonzero(np.diff(numbers // length)) + 1
        for run in np.split(numbers, starts) if len(numbers) else ():
            yield int(run[0] // length), (run % length).astype(INDEX)

    def the_others(group: tuple[int, list[np.ndarray]]) -> Iterator[np.ndarray]:
        number, runs = group
        first = number * length
        absent = np.ones(min(length, cells - first), bool)
        for places in runs:
            absent[places] = False
        if absent.any():
            yield np.array(np.unravel_index(first + np.flatnonzero(absent), shape), INDEX)

    # A range in which no row lies must come up too.
    every_range = engine.distribute(range(count)).map(lambda number: (number, np.zeros(0, INDEX)))
    return listed.flat_map(by_range).union(every_range).group_by_key(count).flat_map(the_others)
