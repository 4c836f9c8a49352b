"""The list of solvers: for each kind of model, how it is fitted and how it is updated."""

import pkgutil
from typing import NamedTuple

import numpy as np

from mach_spark.decomposition.window import Window
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.options.fit import FitOptions


class Solver(NamedTuple):
    """The functions of a kind of model, by name, so that a job imports only those that it runs."""

    fit: str  # Takes the arguments of `fit_model`, and returns what that does.
    update: str | None = None  # Likewise for `updated_model`.
    why_no_update: str = ""


_ROTATES = "an update turns the components into orthogonal ones"
SOLVERS = {
    "tucker": Solver("tucker.solver:fit_tucker", "tucker.incremental:update_tucker"),
    "cp": Solver("cp.solver:fit_cp", why_no_update=f"{_ROTATES}, which would mix CP's"),
    "non-negative-tucker": Solver(
        "tucker.non_negative:fit_non_negative_tucker",
        why_no_update=f"{_ROTATES}, which have negative entries",
    ),
    "wavelet": Solver(
        "tucker.wavelet:fit_wavelet",
        why_no_update="a longer time mode needs the coefficients that were dropped",
    ),
    "quantized-tucker": Solver(
        "tucker.quantized:fit_quantized",
        why_no_update="rounding it again would add an error that only all the data can measure",
    ),
}


def fit_model(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    """Fit the kind of model that the options ask for, and return it with its first scan.

    That scan also brings `slices` to the driver.
    """
    if options.variant and source.origin is not None and source.origin.sampler.p < 1:
        raise InputError(f"{options.variant} needs the full data, and {source.place} is a sample")
    kind = options.kind
    if options.quantize:
        kind = "quantized-tucker"
    elif kind == "tucker" and options.variant:
        kind = "non-negative-tucker" if options.non_negative else "wavelet"
    fit = pkgutil.resolve_name(f"{__package__}.{SOLVERS[kind].fit}")
    return fit(engine, source, options, slices)


def updated_model(
    model: Model, growth: Growth, window: Window, weights: np.ndarray, held: bool
) -> Model:
    """Fold a window into a model, with a weight for each step. `held` keeps the patterns."""
    check_updatable(model)
    update = pkgutil.resolve_name(f"{__package__}.{SOLVERS[model.kind].update}")
    return update(model, growth, window, weights, held)


def check_updatable(model: Model) -> None:
    """Refuse a kind of model that has no update, before any data is read."""
    solver = SOLVERS[model.kind]
    if solver.update is None:
        raise InputError(
            f"a {model.title} model can't be updated, as {solver.why_no_update}; decompose all "
            "the data again, or use a plain Tucker model"
        )
