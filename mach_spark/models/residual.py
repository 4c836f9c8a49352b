"""How far a tensor lies from a model."""

import math

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import Form
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.norms import energy


def error_and_norm(tensor: Tensor, form: Form, *, absent_are_zero: bool) -> tuple[float, float]:
    """||X - model|| and ||X||, in one scan. Absent cells are zeros, or else left out of both."""
    with tensor.engine.broadcast(form) as shared:

        def add(sums: np.ndarray, block: Block) -> None:
            expected = block.with_values(shared().predict(block)).values
            sums += energy(block.values - expected), energy(block.values), energy(expected)

        residual, total, covered = tensor.total((3,), add)
    if absent_are_zero and tensor.entries < math.prod(tensor.shape):
        residual += max(0.0, form.energy() - covered)  # There the model's value is the error.
    return math.sqrt(residual), math.sqrt(total)
