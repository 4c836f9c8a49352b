"""NumPy's .npy files, which are mapped into memory and never loaded whole."""

from pathlib import Path
from typing import Any

import numpy as np

from mach_spark.errors import InputError
from mach_spark.readers.base import File, FileSet, OpenArray, ReadJob, mixed_files
from mach_spark.readers.numpy_array import cut_box, open_array
from mach_spark.tensor.geometry import Box


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, File) and candidate.head.startswith(b"\x93NUM")


def open_input(data: FileSet, job: ReadJob) -> OpenArray:
    runtime, place = job.runtime, data.place
    if len(data.files) > 1:
        raise mixed_files(place, *data.paths[:2])
    path = job.cleanup.enter_context(runtime.locate(data.paths[0]).fetch())

    def load(box: Box) -> np.ndarray:
        return np.array(cut_box(mapped(path, place), box), np.float64)

    array = mapped(path, place)
    return open_array(runtime.engine, array, place, load if runtime.on_one_machine else None)


def mapped(path: Path, place: str) -> np.ndarray:
    """Return the array in a file, which is read only as it is used."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"cannot read {place} as an .npy file of numbers ({error})") from error
