"""Choose the kind of model that fills a tensor's gaps best."""

from mach_spark.decomposition.cp.solver import cp_model_of_gaps
from mach_spark.decomposition.gaps.cp import CpFamily
from mach_spark.decomposition.gaps.solver import Candidate
from mach_spark.decomposition.gaps.tucker import TuckerFamily
from mach_spark.decomposition.tucker.solver import (
    compress_scanned,
    compression_of_gaps,
    scan_input,
    tucker_model,
)
from mach_spark.engine.base import Engine
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.options.fit import FitOptions


def fit_best_kind(
    engine: Engine, source: TensorSource, options: FitOptions
) -> tuple[Model, LoadedTensor]:
    """Like `fit_model`, with Tucker or CP, whichever has the less error on held-out cells.

    Ranks that differ between the modes ask for Tucker.
    """
    scanned = scan_input(engine, source, options, None)
    ranks = options.ranks
    suits_cp = isinstance(ranks, tuple) and len(set(ranks)) == 1 and "all" not in ranks
    if not (scanned.has_gaps and isinstance(ranks, tuple) and suits_cp):
        return tucker_model(compress_scanned(engine, source, scanned), options), scanned.loaded
    candidates: list[Candidate] = [
        (TuckerFamily(options), scanned.asked),
        (CpFamily(options), ranks[:1] * len(scanned.asked)),
    ]
    fitted = scanned.gap_problem(options).fit(candidates)
    if isinstance(fitted.family, CpFamily):
        return cp_model_of_gaps(scanned, fitted, options), scanned.loaded
    return tucker_model(compression_of_gaps(scanned, fitted), options), scanned.loaded
