"""The list of solvers: for each kind of model, how it is fitted and how it is updated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mach_spark.decomposition.tucker.incremental import update_tucker
from mach_spark.decomposition.tucker.solver import fit_tucker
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


SOLVERS = {"tucker": Solver(fit_tucker, update_tucker)}


def fit_model(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    """Fit the kind of model that the options ask for."""
    return SOLVERS["tucker"].fit(engine, source, options, slices)


def check_updatable(model: Model) -> None:
    """Refuse, with the reason, a kind of model that has no update."""
    if model.kind not in SOLVERS:
        raise InputError(f"a model of the kind {model.kind} can't be updated")
