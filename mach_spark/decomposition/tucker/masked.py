"""A Tucker model of the present cells alone, by alternating least squares.

The rows of a factor share a Gaussian prior that is learnt with them (empirical Bayes). A row with
few observations therefore stays near the typical row, and one with none becomes it.
"""

import math
from collections.abc import Iterator

import numpy as np

from mach_spark.models.prior import Prior
from mach_spark.distributed.projection import core_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.models.form import error_of_rows, normal_equations, residual_energy
from mach_spark.models.tucker_form import Tucker, with_orthonormal
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import predict

_CORE_STEPS = 2
_LEAST_NOISE = 1e-12  # as a share of the mean square; it keeps every system solvable
_SWEEPS = 100
_TOLERANCE = 1e-4


def fit_present(tensor: Tensor, start: Tucker) -> tuple[Tucker, bool]:
    """Sweep until the error falls by less than a small share of itself. Also: whether it did."""
    before = math.inf
    for _, (model, error) in zip(range(_SWEEPS), sweeps(tensor, start), strict=False):
        if abs(before - error) <= _TOLERANCE * error or error < 1e-6:
            return model, True
        before = error
    return model, False


def sweeps(tensor: Tensor, model: Tucker) -> Iterator[tuple[Tucker, float]]:
    """Ever better models, each with its relative error. The tensor's totals must be exact."""
    total = tensor.norm**2
    residual = residual_energy(tensor, model)
    blur = [np.zeros((rank, rank)) for rank in model.core.shape]
    while True:
        noise = max(residual, _LEAST_NOISE * total) / tensor.entries
        model = _improve_core(tensor, model, noise)
        for mode in range(tensor.order):
            systems = normal_equations(tensor, model, mode)
            rows, blur[mode] = Prior.of(model.factors[mode], noise, blur[mode]).solve(systems)
            residual = error_of_rows(systems, rows, total)
            factors = [rows if m == mode else factor for m, factor in enumerate(model.factors)]
            model, r = with_orthonormal(Tucker(model.core, factors), mode)
            inverse = np.linalg.pinv(r, 1e-6)
            blur[mode] = inverse.T @ blur[mode] @ inverse
        yield model, math.sqrt(residual / total)


def check_masked_memory(engine: Engine, shape: Shape, ranks: Shape) -> None:
    largest = max(length * rank * (rank + 1) for length, rank in zip(shape, ranks, strict=True))
    copies = 3 + engine.budget.slots if engine.shares_memory else 12
    engine.budget.check_memory(
        FLOAT * copies * largest, "the fit of the present cells", "lower the ranks"
    )


def _improve_core(tensor: Tensor, model: Tucker, noise: float) -> Tucker:
    """A few conjugate gradient steps on the core's ridge problem. Orthonormal factors speed it."""
    core, factors = model
    ridge = noise * core.size / (energy(core) or tensor.norm**2)

    def projected(trial: np.ndarray, data: float) -> np.ndarray:
        with tensor.engine.broadcast(Tucker(trial, factors)) as shared:
            masked = tensor.map(lambda b: b.with_values(predict(b, *shared()) - data * b.values))
            try:
                return core_of(masked, factors) + ridge * trial
            finally:
                masked.drop_tiles()

    direction = descent = -projected(core, 1.0)
    for _ in range(_CORE_STEPS):
        size, image = energy(descent), projected(direction, 0.0)
        curvature = float(np.vdot(direction, image))
        if curvature <= 0:
            break
        core, descent = core + size / curvature * direction, descent - size / curvature * image
        direction = descent + energy(descent) / size * direction
    return Tucker(core, factors)
