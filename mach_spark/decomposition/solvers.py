"""The list of solvers: for each kind of model, how it is fitted and how it is updated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from mach_spark.decomposition.cp.solver import fit_cp
from mach_spark.decomposition.tucker.incremental import update_tucker
from mach_spark.decomposition.tucker.non_negative import fit_non_negative_tucker
from mach_spark.decomposition.tucker.solver import fit_tucker
from mach_spark.decomposition.tucker.wavelet import fit_wavelet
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
    # Its first scan also brings the slices to the driver. It returns that scan with the model.
    fit: Callable[[Engine, TensorSource, FitOptions, Slices | None], tuple[Model, LoadedTensor]]
    # Takes the widened labels, the window, each step's weight and whether to hold the patterns.
    update: Callable[[Model, Growth, Window, np.ndarray, bool], Model]


@dataclass(frozen=True)
class NoUpdate:
    """In the place of an update: why a kind has none."""

    reason: str

    def __call__(self, model: Model, *_: object) -> NoReturn:
        raise InputError(
            f"a {model.title} model can't be updated, as {self.reason}; decompose all the data "
            "again, or use a plain Tucker model"
        )


_ROTATES = "an update turns the components into orthogonal ones"
SOLVERS = {
    "tucker": Solver(fit_tucker, update_tucker),
    "cp": Solver(fit_cp, NoUpdate(f"{_ROTATES}, which would mix CP's")),
    "non-negative-tucker": Solver(
        fit_non_negative_tucker, NoUpdate(f"{_ROTATES}, which have negative entries")
    ),
    "wavelet": Solver(
        fit_wavelet, NoUpdate("a longer time mode needs the coefficients that were dropped")
    ),
}


def fit_model(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    """Fit the kind of model that the options ask for."""
    if options.variant and source.origin is not None and source.origin.sampler.p < 1:
        raise InputError(f"{options.variant} needs the full data, and {source.place} is a sample")
    kind = options.kind
    if kind == "tucker" and options.variant:
        kind = "non-negative-tucker" if options.non_negative else "wavelet"
    return SOLVERS[kind].fit(engine, source, options, slices)


def check_updatable(model: Model) -> None:
    """Refuse a kind of model that has no update, before any data is read."""
    if isinstance(update := SOLVERS[model.kind].update, NoUpdate):
        update(model)
