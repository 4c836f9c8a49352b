"""How far a tensor lies from a model."""

import math
from typing import NamedTuple

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import BlockModel
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Scaling
from mach_spark.tensor.norms import energy


class Discrepancy(NamedTuple):
    """`error` and `norm` are in the tensor's units. The others undo its standardization."""

    error: float  # ||X - model||
    norm: float  # ||X||
    rmse: float  # over the present cells
    mae: float


def measure_residual(
    tensor: Tensor, model: BlockModel, scaling: Scaling | None, whole_energy: float | None = None
) -> Discrepancy:
    """Compare a tensor with a model, in one scan. `scaling` is what has standardized the tensor.

    Given the model's `whole_energy`, absent cells are zeros and count in `error`.
    """
    scales = np.ones([1] * tensor.order) if scaling is None else scaling.scale
    scales = np.nan_to_num(scales)  # A series without values has no scale.
    unit = float(scales.max())  # Squares in the data's own units might overflow.
    with tensor.engine.broadcast((model, scales / unit)) as shared:

        def add(sums: np.ndarray, block: Block) -> None:
            predictor, weights = shared()
            expected = block.with_values(predictor.predict(block)).values
            errors = block.values - expected
            sums[:3] += energy(errors), energy(block.values), energy(expected)
            errors *= block.look_up(weights)
            sums[3:] += energy(errors), np.abs(errors).sum()

        residual, total, covered, squares, absolute = tensor.total((5,), add).tolist()
    if whole_energy is not None and tensor.entries < math.prod(tensor.shape):
        residual += max(0.0, whole_energy - covered)  # There the model's value is the error.
    rmse = unit * math.sqrt(squares / tensor.entries)
    mae = unit * absolute / tensor.entries
    return Discrepancy(math.sqrt(residual), math.sqrt(total), rmse, mae)
