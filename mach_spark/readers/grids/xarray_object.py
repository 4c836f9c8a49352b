"""xarray's DataArrays and Datasets, in memory or lazily loaded."""

import sys
from typing import Any

from mach_spark.options.table import METRIC
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.grids.table import open_grids


def recognize(candidate: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(candidate, xarray.DataArray | xarray.Dataset)


def open_input(data: Any, job: ReadJob) -> OpenTable:
    place = f"the {type(data).__name__}"
    is_array = not hasattr(data, "data_vars")
    if is_array and job.options.metrics and METRIC in data.dims:
        data = data.to_dataset(dim=METRIC)  # for a model that was fitted on a wide table
    elif is_array:
        name = job.options.value or data.name
        data = data.to_dataset(name="value" if name is None or name in data.coords else name)
    return open_grids(job, {place: data}, place, in_tasks=job.runtime.on_one_machine)
