"""SciPy's sparse arrays and matrices."""

from typing import Any

import numpy as np

from mach_spark.options.table import TableOptions
from mach_spark.readers.arrow_table import ArrowTable
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.numpy_array import check_array
from mach_spark.tensor.arrow import table_of


def recognize(candidate: Any) -> bool:
    return hasattr(candidate, "tocoo")


def open_input(data: Any, job: ReadJob) -> OpenTable:
    array, place, given = data.tocoo(), "the sparse array", job.options
    check_array(array, place)
    columns = {f"i{mode}": index for mode, index in enumerate(array.coords, 1)}
    columns["value"] = array.data.astype(np.float64, copy=False)
    table = ArrowTable(job.runtime.engine, table_of(columns), place)
    options = TableOptions(shape=array.shape, duplicates=given.duplicates, bad_rows=given.bad_rows)
    return OpenTable(table, options, has_columns=False)
