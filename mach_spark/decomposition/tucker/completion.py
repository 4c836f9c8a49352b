"""Complete a sample by alternating least squares, for a caller that stops the sweeps early.

Stopping guards against overfitting here. The stronger guards of `gaps/` would cost the rough start
that a sample gives its weak components.
"""

import math
from collections.abc import Iterator

import numpy as np

from mach_spark.distributed.projection import core_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import error_of_rows, normal_equations, residual_energy
from mach_spark.models.prior import Prior
from mach_spark.models.tucker_form import Tucker, with_orthonormal
from mach_spark.tensor.norms import energy

_CORE_STEPS = 2
_LEAST_NOISE = 1e-12  # as a share of the mean square; it keeps every system solvable


def sweeps(tensor: Tensor, model: Tucker) -> Iterator[Tucker]:
    """Yield ever better models. The tensor's totals must be exact."""
    total = tensor.norm**2
    residual = residual_energy(tensor, model)
    blur = [np.zeros((rank, rank)) for rank in model.core.shape]
    while True:
        noise = max(residual, _LEAST_NOISE * total) / tensor.entries
        ridge = noise * model.core.size / (energy(model.core) or total)
        model = Tucker(core_by_conjugate_gradients(tensor, model, ridge), model.factors)
        for mode in range(tensor.order):
            systems = normal_equations(tensor, model, mode)
            posterior = Prior.of(model.factors[mode], noise, blur[mode]).solve(systems)
            rows = posterior.rows
            residual = error_of_rows(systems, rows, total)
            factors = [rows if m == mode else factor for m, factor in enumerate(model.factors)]
            model, r = with_orthonormal(Tucker(model.core, factors), mode)
            inverse = np.linalg.pinv(r, 1e-6)
            blur[mode] = noise * inverse.T @ posterior.covariance @ inverse
        yield model


def core_by_conjugate_gradients(
    tensor: Tensor, model: Tucker, ridge: np.ndarray | float
) -> np.ndarray:
    """Take a few steps on the core's ridge problem. Nearly orthonormal factors speed them."""
    core, factors = model
    density = tensor.entries / math.prod(tensor.shape)

    def projected(trial: np.ndarray, data: float) -> np.ndarray:
        with tensor.engine.broadcast(Tucker(trial, factors)) as shared:
            masked = tensor.map(lambda b: b.with_values(shared().predict(b) - data * b.values))
            try:
                return core_of(masked, factors) + ridge * trial
            finally:
                masked.drop_tiles()

    descent = -projected(core, 1.0)
    direction = np.zeros(core.shape)
    size = math.inf
    for _ in range(_CORE_STEPS):
        scaled = descent / (density + ridge)
        before = size
        size = float(np.vdot(descent, scaled))
        direction = scaled + size / before * direction
        image = projected(direction, 0.0)
        curvature = float(np.vdot(direction, image))
        if curvature <= 0:
            break
        core = core + size / curvature * direction
        descent = descent - size / curvature * image
    return core
