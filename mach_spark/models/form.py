"""What the Tucker form and the CP form of a model can both do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.norms import energy


class BlockModel(Protocol):
    """Anything that has a value for each cell."""

    def predict(self, block: Block) -> np.ndarray:
        """The value for each of `block.values`."""


class Form(BlockModel, Protocol):
    """A model's arrays without its labels. In any mode, its unfolding is factors[mode] times Z'."""

    @property
    def factors(self) -> list[np.ndarray]: ...

    def at(self, positions: Sequence[np.ndarray]) -> Form:
        """The model of the slices at these indices of each mode."""

    def energy(self) -> float:
        """The sum of the squares of the values in all cells."""

    def gram(self, mode: int) -> np.ndarray:
        """Z'Z."""

    def products(self, tensor: Tensor, mode: int) -> np.ndarray:
        """The tensor's unfolding times Z, by a scan."""

    def add_normal_equations(self, block: Block, mode: int, out: np.ndarray) -> None:
        """Add Z'Z beside Z'x, over the block's present cells, to out[i] for each slice x at i."""


def normal_equations(tensor: Tensor, form: Form, mode: int) -> np.ndarray:
    """(I, r, r + 1): for each row of the mode's factor, its least-squares system."""
    rank = form.factors[mode].shape[1]
    with tensor.engine.broadcast(form) as shared:
        return tensor.total(
            (tensor.shape[mode], rank, rank + 1),
            lambda out, block: shared().add_normal_equations(block, mode, out),
        )


def error_of_rows(systems: np.ndarray, rows: np.ndarray, total: float) -> float:
    """The squared error that these rows leave of present cells whose squares sum to `total`."""
    fitted = np.einsum("irs,is->ir", systems[:, :, :-1], rows) - 2 * systems[:, :, -1]
    return max(0.0, total + float(np.vdot(rows, fitted)))


@contextmanager
def missed_by(tensor: Tensor, model: BlockModel) -> Iterator[Tensor]:
    """Yield what a model leaves of the present cells. The totals are still the tensor's own."""
    with tensor.engine.broadcast(model) as shared:
        missed = tensor.map(lambda block: block.with_values(block.values - shared().predict(block)))
        try:
            yield missed
        finally:
            missed.drop_tiles()


def residual_energy(tensor: Tensor, form: Form) -> float:
    """The squared error over the present cells."""
    with tensor.engine.broadcast(form) as shared:

        def add(total: np.ndarray, block: Block) -> None:
            total += energy(block.with_values(block.values - shared().predict(block)).values)

        return float(tensor.total((1,), add)[0])
