"""Choose the kind of model that fills a tensor's gaps best."""

from mach_spark.decomposition.solvers import fit_model
from mach_spark.engine.base import Engine
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.options.fit import FitOptions


def fit_best_kind(
    engine: Engine, source: TensorSource, options: FitOptions
) -> tuple[Model, LoadedTensor]:
    """Like `fit_model`, with whichever kind has the least error on held-out cells."""
    return fit_model(engine, source, options, None)
