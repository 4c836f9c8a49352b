"""SciPy's sparse arrays and matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mach_spark.options.table import TableOptions
from mach_spark.readers.arrow_table import ArrowTable
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.numpy_array import check_array
from mach_spark.tensor.arrow import table_of
from mach_spark.tensor.geometry import Shape

_PLACE = "the sparse array"


def recognize(candidate: Any) -> bool:
    return hasattr(candidate, "tocoo")


def open_input(data: Any, job: ReadJob) -> OpenTable:
    array = data.tocoo()
    check_array(array, _PLACE)
    return open_entries(job, array.coords, array.data, array.shape, _PLACE)


def open_entries(
    job: ReadJob, indices: Sequence[np.ndarray], values: np.ndarray, shape: Shape | None, place: str
) -> OpenTable:
    """An array's entries, with one array of indices from 0 for each mode."""
    columns = {f"i{mode}": index for mode, index in enumerate(indices, 1)}
    columns["value"] = values.astype(np.float64, copy=False)
    table, given = ArrowTable(job.runtime.engine, table_of(columns), place), job.options
    options = TableOptions(shape=shape, duplicates=given.duplicates, bad_rows=given.bad_rows)
    return OpenTable(table, options, has_columns=False)
