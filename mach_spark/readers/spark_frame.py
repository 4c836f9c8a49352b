"""Spark DataFrames."""

from typing import Any

from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.runtime import is_spark_frame


def recognize(candidate: Any) -> bool:
    return is_spark_frame(candidate)


def open_input(data: Any, job: ReadJob) -> OpenTable:
    from mach_spark.readers.spark_table import SparkTable

    return OpenTable(SparkTable(job.runtime.engine, data, "the DataFrame"), job.options)  # type: ignore[arg-type]
