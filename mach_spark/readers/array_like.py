"""Anything that NumPy can take as an array: PyTorch's, JAX's, Dask's, h5py's, Zarr's and others."""

import math
import threading
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.readers.base import OpenArray, ReadJob, readable_as
from mach_spark.readers.numpy_array import cut_box, open_array
from mach_spark.tensor.geometry import Box


def recognize(candidate: Any) -> bool:
    return hasattr(candidate, "__array__")


def open_input(data: Any, job: ReadJob) -> OpenArray:
    engine, place = job.runtime.engine, f"the {type(data).__name__}"
    if hasattr(data, "chunks") and isinstance(getattr(data, "dtype", None), np.dtype):
        # It lies in a file or is yet to be computed, and may not fit in memory.
        if engine.shares_memory:
            lock = threading.Lock()  # Its library may not allow for threads.

            def load(box: Box) -> np.ndarray:
                with lock, readable_as("an array", place):
                    return np.asanyarray(cut_box(data, box))

            return open_array(engine, data, place, load)
        nbytes = math.prod(data.shape) * data.dtype.itemsize
        engine.budget.check_memory(nbytes, f"loading {place}", "save it as Zarr and give the path")
    try:
        array = np.asanyarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot turn {place} into a NumPy array: {error}") from error
    return open_array(engine, array, place)
