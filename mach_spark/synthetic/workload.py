"""What a synthetic tensor is: rows that can be computed from their numbers, in any order."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.tensor.arrow import table_of
from mach_spark.tensor.geometry import Shape


class Workload(ABC):
    shape: Shape

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def rows(self, numbers: np.ndarray) -> pa.Table:
        """The rows with these numbers, which run from 0 to `entries`."""

    def facts(self) -> dict[str, Any]:
        """What was planted, for the marker file."""
        return {}


def cells(numbers: np.ndarray, shape: Shape) -> list[np.ndarray]:
    """The coordinates of cells that are numbered in C order."""
    indices = []
    for length in shape[:0:-1]:
        above = numbers // length
        indices.append(numbers - above * length)
        numbers = above
    return [numbers, *reversed(indices)]


def indexed(indices: list[np.ndarray], values: np.ndarray) -> pa.Table:
    columns = {f"i{mode}": index.astype(np.int32) for mode, index in enumerate(indices, 1)}
    return table_of(columns | {"value": values})
