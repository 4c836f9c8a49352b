"""NetCDF files, which xarray opens: version 4 with h5netcdf, and the classic ones with SciPy."""

from typing import Any

from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob, readable_as
from mach_spark.readers.grids.table import DECODING, open_grids

_HDF5 = b"\x89HDF"


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, File) and candidate.head.startswith(
        (_HDF5, b"CDF\x01", b"CDF\x02", b"CDF\x05")
    )


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    datasets = {file.path: _open(File(job.runtime, file), job) for file in data.files}
    return open_grids(job, datasets, data.place, in_tasks=job.runtime.on_one_machine, stored=True)


def _open(file: File, job: ReadJob) -> Any:
    name = file.info.path
    if file.head.startswith(b"CDF\x05"):
        raise InputError(f"{name} is in NetCDF's CDF-5 format; convert it with nccopy -k nc4")
    xarray = require("xarray", "xarray", f"the NetCDF file {name}")
    # Unlike the C library, SciPy notices that a classic file is cut short.
    backend = {"engine": "scipy"}
    if file.head.startswith(_HDF5):
        require("h5netcdf", "xarray", f"the NetCDF file {name}")
        backend = {"engine": "h5netcdf", "phony_dims": "sort"}
    path = job.cleanup.enter_context(job.runtime.locate(name).fetch())
    with readable_as("NetCDF", name):
        dataset = xarray.open_dataset(path, cache=False, **backend, **DECODING)
    return job.cleanup.enter_context(dataset)
