"""Start the engine that a job asks for, and stop it afterwards."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mach_spark.engine.base import AUTOMATIC, Engine, ForcedRoutes
from mach_spark.engine.local import LocalEngine
from mach_spark.engine.machine import INTERPRETER, machine_memory
from mach_spark.engine.spark.session import spark_session, under_spark_submit
from mach_spark.errors import InputError
from mach_spark.options.run import RunOptions
from mach_spark.storage.locate import locate, needs_spark
from mach_spark.storage.location import Location, PathLike

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Runtime:
    """What a job reaches its data with: an engine, and Spark's file systems if it has them."""

    engine: Engine
    spark: SparkSession | None

    def locate(self, path: PathLike) -> Location:
        return locate(path, self.spark)

    @property
    def on_one_machine(self) -> bool:
        """Whether tasks can read the driver's own files."""
        return self.spark is None or str(self.spark.sparkContext.master).startswith("local")


def is_spark_frame(data: object) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "sparkSession")


@contextmanager
def start_runtime(
    options: RunOptions, *uses: Any, forced: ForcedRoutes = AUTOMATIC
) -> Iterator[Runtime]:
    """The engine for a job. `uses` are its inputs and outputs, any of which may call for Spark."""
    frame = next((use for use in uses if is_spark_frame(use)), None)
    needs = [str(use) for use in uses if isinstance(use, str | os.PathLike) and needs_spark(use)]
    needs += ["`--svd mllib`"] * forced.mllib + ["a Spark DataFrame"] * (frame is not None)
    if options.engine == "local" and needs:
        raise InputError(f"{needs[0]} needs Spark, so it can't go with `--engine local`")

    invited = bool(needs or options.master or under_spark_submit())
    if options.engine == "local" or (options.engine == "auto" and not invited):
        memory = options.memory or machine_memory()
        with closing(LocalEngine(max(memory - INTERPRETER, memory // 2), forced=forced)) as local:
            yield Runtime(local, None)
        return
    existing = None if frame is None else frame.sparkSession
    with spark_session(options.master, memory=options.memory, existing=existing) as spark:
        from mach_spark.engine.spark.rdd import SparkEngine

        with closing(SparkEngine(spark, options.memory, forced)) as cluster:
            yield Runtime(cluster, spark)
