"""Fit a model, and let the detector learn from the same scan what is normal."""

from dataclasses import replace

from mach_spark.decomposition.solvers import fit_model
from mach_spark.engine.base import Engine
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.monitor import detector
from mach_spark.monitor.edges import with_first_tails
from mach_spark.options.fit import FitOptions


def train(engine: Engine, source: TensorSource, options: FitOptions) -> Model:
    steps = detector.training_steps(source, engine.budget)
    slices = None if steps is None else (source.layout.time_mode, steps)
    model, loaded = fit_model(engine, source, options, slices)
    model = with_first_tails(model, source, loaded)
    if steps is None:
        return model
    return replace(model, baseline=detector.learn(engine, model, loaded.scan.summary.slices, steps))
