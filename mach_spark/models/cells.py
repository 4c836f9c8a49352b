"""A model's values at lists of cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mach_spark.models.form import Form
from mach_spark.models.tucker_cells import PartlyCompressed
from mach_spark.tensor.blocks import SparseBlock
from mach_spark.tensor.layout import Layout, Scaling

_CELLS = 1 << 16  # whose rows of the factors are gathered at once


class Fitted(Protocol):
    """The part of a `Model` that gives its values."""

    @property
    def layout(self) -> Layout: ...

    @property
    def value_scaling(self) -> Scaling | None: ...

    @property
    def matrices(self) -> Sequence[np.ndarray | None]: ...

    def form(self, scale: float) -> Form: ...

    def arrays(self) -> dict[str, np.ndarray]: ...


@dataclass(frozen=True)
class CellValues:
    """A model without its labels and its detector, which is all that a task needs."""

    form: Form | PartlyCompressed
    scaling: Scaling | None

    @classmethod
    def of(cls, model: Fitted) -> CellValues:
        """Nothing that has the length of a mode is copied or computed."""
        if any(matrix is None for matrix in model.matrices):
            form = PartlyCompressed(model.arrays()["core"], model.matrices)
            return cls(form, model.value_scaling)
        return cls(model.form(1.0), model.value_scaling)

    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the value of each cell of a (modes, cells) array, in the data's units."""
        values = np.empty(index.shape[1])
        for start in range(0, len(values), _CELLS):
            span = slice(start, start + _CELLS)
            block = SparseBlock(index[:, span], values[span])
            fitted = block.with_values(self.form.predict(block))
            values[span] = (fitted if self.scaling is None else self.scaling.restore(fitted)).values
        return values
