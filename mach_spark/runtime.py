"""Start the engine that a job asks for, and stop it afterwards."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from mach_spark.engine.local import LocalEngine
from mach_spark.engine.resources import INTERPRETER, machine_memory
from mach_spark.engine.routes import Routes
from mach_spark.engine.session import spark_session, under_spark_submit
from mach_spark.errors import InputError
from mach_spark.io.access import Runtime, is_spark_frame
from mach_spark.io.location import needs_spark
from mach_spark.options import FitOptions, RunOptions


@contextmanager
def running(options: RunOptions, *uses: Any, fit: FitOptions | None = None) -> Iterator[Runtime]:
    """The engine for a job. `uses` are its inputs and outputs, any of which may call for Spark."""
    svd, mode_product = (fit.svd, fit.mode_product) if fit else ("auto", "auto")
    frame = next((use for use in uses if is_spark_frame(use)), None)
    remote = [use for use in uses if isinstance(use, str | os.PathLike) and needs_spark(use)]
    needs = [*map(str, remote), *["--svd mllib"] * (svd == "mllib")]
    needs += ["a Spark DataFrame"] * (frame is not None)
    if options.engine == "local" and needs:
        raise InputError(f"{needs[0]} needs Spark, so it can't go with --engine local")
    invited = bool(needs or options.master or under_spark_submit())
    if options.engine == "local" or (options.engine == "auto" and not invited):
        memory = options.memory or machine_memory()
        engine = LocalEngine(max(memory - INTERPRETER, memory // 2))
        with closing(Routes(engine, mode_product=mode_product)) as routes:
            yield Runtime(routes, None)
        return
    existing = None if frame is None else frame.sparkSession
    with spark_session(options.master, memory=options.memory, existing=existing) as spark:
        from mach_spark.engine.spark import SparkEngine

        cluster = SparkEngine(spark, options.memory)
        with closing(Routes(cluster, svd=svd, mode_product=mode_product)) as routes:
            yield Runtime(routes, spark)
