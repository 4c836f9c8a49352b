"""The directories that `prepare` and `sample` write."""

from typing import Any

from mach_spark.options.table import TableOptions
from mach_spark.readers.base import FileSet, OpenTable, ReadJob
from mach_spark.readers.parquet import parquet_table
from mach_spark.storage.location import Location
from mach_spark.storage.tensors import TENSOR, read_tensor_header


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, Location) and TENSOR.holds(candidate)


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    header = read_tensor_header(data.root)
    table = parquet_table(job, data, data.paths)
    return OpenTable(table, TableOptions(shape=header.layout.shape), header=header)
