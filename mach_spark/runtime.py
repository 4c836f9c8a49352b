"""Start the engine that a job asks for, and stop it afterwards."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mach_spark.engine.base import AUTOMATIC, Engine, ForcedRoutes
from mach_spark.engine.local import LocalEngine, within_quota
from mach_spark.engine.machine import INTERPRETER, machine_memory
from mach_spark.engine.progress import log
from mach_spark.engine.spark.session import (
    active_session,
    has_java,
    spark_session,
    under_spark_submit,
)
from mach_spark.errors import InputError
from mach_spark.options.run import RunOptions
from mach_spark.storage.locate import Roots, is_remote, locate, needs_spark
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.remote import OnlyHadoop

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Runtime:
    """What a job reaches its data with: an engine, and Spark's file systems if it has them."""

    engine: Engine
    spark: SparkSession | None
    roots: Roots = field(default_factory=dict)

    def locate(self, path: PathLike) -> Location:
        return locate(path, self.spark, self.roots)

    def for_tasks(self, location: Location) -> Location | None:
        """The location as tasks can use it themselves, or None if only Spark's JVM reaches it."""
        direct = location.direct()
        if direct is None or direct.local is not None or self.spark is None:
            return direct
        is_file = location.exists() and not location.is_dir()

        def failure(place: Location) -> str | None:
            try:
                place.connect()
                place.read_bytes(1) if is_file else place.exists()
            except (OSError, ImportError) as error:
                return getattr(error, "strerror", None) or str(error)
            return None

        reasons = [failure(direct)]
        if not any(reasons) and not self.on_one_machine:
            everywhere = self.engine.distribute([direct] * self.engine.budget.slots)
            reasons = everywhere.map(failure).collect()
        if reason := next(filter(None, reasons), None):
            log.warning("%s can't be opened without Spark's JVM: %s", location, reason)
            return None
        return direct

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
    listed = (own for use in uses for own in (use if isinstance(use, list | tuple) else [use]))
    remote = [own for own in listed if isinstance(own, str | os.PathLike) and is_remote(own)]
    needs = [str(path) for path in remote if needs_spark(path)]
    needs += ["`--svd mllib`"] * forced.mllib + ["a Spark DataFrame"] * (frame is not None)
    if options.engine == "local" and needs:
        raise InputError(f"{needs[0]} needs Spark, so it can't go with `--engine local`")

    roots: Roots = {}
    invited = bool(needs or options.master or under_spark_submit() or (remote and active_session()))
    if options.engine == "local" or (
        options.engine == "auto" and not invited and _open_without_spark(remote, roots)
    ):
        memory = options.memory or machine_memory()
        local = LocalEngine(max(memory - INTERPRETER, memory // 2), forced=forced)
        with closing(local), within_quota():
            yield Runtime(local, None, roots)
        return
    existing = None if frame is None else frame.sparkSession
    with spark_session(options.master, memory=options.memory, existing=existing) as spark:
        from mach_spark.engine.spark.rdd import SparkEngine

        with closing(SparkEngine(spark, options.memory, forced)) as cluster, within_quota():
            yield Runtime(cluster, spark)


def _open_without_spark(paths: list[PathLike], roots: Roots) -> bool:
    """Open the paths' file systems. False if one needs Spark's client, and there is Java for it."""
    try:
        for path in paths:
            locate(path, None, roots)
    except OnlyHadoop:
        if not has_java():
            raise
        log.info("route: Spark, as only its Hadoop client may be able to open %s", path)
        return False
    return True
