"""Complete a sample by alternating least squares, for a caller that stops the sweeps early.

Stopping guards against overfitting here. The stronger guards of `gaps/` would cost the rough start
that a sample gives its weak components.
"""

from collections.abc import Iterator

import numpy as np

from mach_spark.distributed.projection import core_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import error_of_rows, normal_equations, residual_energy
from mach_spark.models.prior import Prior
from mach_spark.models.tucker_form import Tucker, with_orthonormal
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import predict

_CORE_STEPS = 2
_LEAST_NOISE = 1e-12  # as a share of the mean square; it keeps every system solvable


def sweeps(tensor: Tensor, model: Tucker) -> Iterator[Tucker]:
    """Yield ever better models. The tensor's totals must be exact."""
    total = tensor.norm**2
    residual = residual_energy(tensor, model)
    blur = [np.zeros((rank, rank)) for rank in model.core.shape]
    while True:
        noise = max(residual, _LEAST_NOISE * total) / tensor.entries
        model = _improve_core(tensor, model, noise)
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
