"""What a job reaches its data with: an engine, and Spark's file systems if it has them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mach_spark.engine.routes import Routes
from mach_spark.io.location import Location, locate

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Runtime:
    routes: Routes
    spark: SparkSession | None

    def locate(self, path: PathLike) -> Location:
        return locate(path, self.spark)


def is_spark_frame(data: object) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "sparkSession")
