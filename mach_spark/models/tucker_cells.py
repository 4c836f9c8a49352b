"""The values of single cells of a Tucker model that leaves some modes uncompressed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mach_spark.tensor.blocks import Block

_WORKSPACE = 1 << 20  # elements of the core that are gathered at once


class PartlyCompressed(NamedTuple):
    """A core, and None in the place of the factor of each mode that it has at full length."""

    core: np.ndarray
    matrices: Sequence[np.ndarray | None]

    def predict(self, block: Block) -> np.ndarray:
        """Return the value of each entry, from only the slice of the core that it lies in."""
        index = block.entries().index
        whole = [mode for mode, matrix in enumerate(self.matrices) if matrix is None]
        slices = np.moveaxis(self.core, whole, range(len(whole)))
        step = max(1, _WORKSPACE // math.prod(slices.shape[len(whole) :]))
        values = np.empty(index.shape[1])
        for start in range(0, len(values), step):
            cells = index[:, start : start + step]
            partial = slices[tuple(cells[whole])]
            for matrix, rows in zip(self.matrices, cells, strict=True):
                if matrix is not None:
                    partial = np.einsum("er...,er->e...", partial, matrix[rows])
            values[start : start + step] = partial
        return values
