"""MATLAB's .mat files: arrays, sparse matrices, and Tensor Toolbox's tensor and sptensor.

SciPy loads files up to version 7. Those of version 7.3 are HDF5, and h5py reads them in chunks.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.readers.base import (
    File,
    FileSet,
    OpenArray,
    OpenTable,
    ReadJob,
    mixed_files,
    readable_as,
)
from mach_spark.readers.numpy_array import cut_box, open_array
from mach_spark.readers.sparse_array import open_entries
from mach_spark.tensor.geometry import Box, Shape
from mach_spark.tensor.merge import cut_boxes

_KIND = "a MATLAB file"
_HDF5_VERSION = (b"\0\2IM", b"\2\0MI")  # in either byte order; the header's text may say 7.0
_BOX_CELLS = 1 << 18
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


@dataclass(frozen=True)
class Hdf5Array:
    """An array in a file of version 7.3, which stores the modes in reverse order."""

    path: Path
    key: str
    shape: Shape
    dtype: np.dtype
    chunks: Shape

    def load(self, box: Box) -> np.ndarray:
        h5py = require("h5py", "matlab", "a MATLAB file of version 7.3")
        with readable_as(_KIND, str(self.path)), h5py.File(self.path, "r") as file:
            return cut_box(file[self.key], box[::-1]).T

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.load(tuple((0, length) for length in self.shape))


@dataclass(frozen=True)
class Sptensor:
    subs: Any  # a row for each entry, with its indices from 1
    vals: Any
    shape: Shape


Variable = np.ndarray | Hdf5Array | Sptensor


def recognize(candidate: Any) -> bool:
    if not isinstance(candidate, File):
        return False
    # Files of version 4 have no header.
    binary = candidate.is_named(".mat") and b"\0" in candidate.head
    return binary or bool(re.match(rb"MATLAB \d\.\d MAT", candidate.head))


def open_input(data: FileSet, job: ReadJob) -> OpenArray | OpenTable:
    runtime, place = job.runtime, data.place
    if len(data.files) > 1:
        raise mixed_files(place, *data.paths[:2])
    path = job.cleanup.enter_context(runtime.locate(data.paths[0]).fetch())
    is_hdf5 = File(runtime, data.files[0]).head[124:128] in _HDF5_VERSION
    with readable_as(_KIND, place):
        variables = _tensors(
            _read_hdf5(path, place) if is_hdf5 else _read_classic(path, job, place)
        )
        name = _choose(variables, job.options.value, place)
        found = _open(variables[name], job, f"the variable {name} of {place}")
    advice = "; --value names another" * (len(variables) > 1)
    notes = () if job.options.value else (f"read the variable {name} of {place}{advice}",)
    return replace(found, notes=notes, takes_value=True)


def _read_classic(path: Path, job: ReadJob, place: str) -> dict[str, Any]:
    """Arrays, and dicts for structs and objects."""
    import scipy.io

    dense = (
        shape for _, shape, kind in scipy.io.whosmat(path) if kind.startswith(_NUMERIC_CLASSES)
    )
    nbytes = max(path.stat().st_size, 8 * sum(map(math.prod, dense)))
    advice = "save it with -v7.3, which is read in chunks"
    job.runtime.engine.budget.check_memory(nbytes, f"loading {place}", advice)

    def converted(value: Any) -> Any:
        if hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return {
                "subs": np.stack(matrix.coords, 1) + 1,
                "vals": matrix.data,
                "size": value.shape,
            }
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            return {name: converted(value.flat[0][name]) for name in value.dtype.names}
        return value if isinstance(value, np.ndarray) and value.dtype.kind in "biufc" else None

    loaded = scipy.io.loadmat(path)
    return {name: converted(value) for name, value in loaded.items() if name[0] != "_"}


def _read_hdf5(path: Path, place: str) -> dict[str, Any]:
    """As `_read_classic`, but with arrays that are yet to be read."""
    h5py = require("h5py", "matlab", f"{place}, which is of version 7.3,")

    def converted(node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs and "data" in node:
            starts = node["jc"][()].astype(np.int64)
            columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            subs = np.stack([node["ir"][()].astype(np.int64), columns], 1) + 1
            size = (node.attrs["MATLAB_sparse"], len(starts) - 1)
            return {"subs": subs, "vals": node["data"][()], "size": size}
        if isinstance(node, h5py.Group):
            return {name: converted(node[name]) for name in node if name[0] != "#"}
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if not np.bytes_(node.attrs.get("MATLAB_class", b"")).decode().startswith(_NUMERIC_CLASSES):
            return None
        # An array without chunks is read in boxes whose cells lie together.
        first_box = cut_boxes(node.shape, _BOX_CELLS, range(node.ndim))[0]
        chunks = node.chunks or tuple(stop for _, stop in first_box)
        return Hdf5Array(path, node.name, node.shape[::-1], node.dtype, chunks[::-1])

    with h5py.File(path, "r") as file:
        return converted(file)


def _tensors(fields: dict[str, Any], prefix: str = "") -> dict[str, Variable]:
    """What could be the tensor, among a file's variables or a struct's fields."""
    found: dict[str, Variable] = {}
    subs, vals = fields.get("subs"), fields.get("vals")
    if subs is not None and vals is not None:
        size = next((fields[n] for n in ("size", "sz", "shape") if fields.get(n) is not None), None)
        lengths = np.asarray(subs).max(axis=0) if size is None else np.asarray(size).ravel()
        found[prefix.removesuffix(".") or "vals"] = Sptensor(subs, vals, tuple(map(int, lengths)))
        fields = {name: own for name, own in fields.items() if name not in ("subs", "vals", "size")}
    for name, value in fields.items():
        if isinstance(value, dict) and value.keys() == {"data", "size"}:
            value = value["data"]
        if isinstance(value, dict):
            # The core of a ttensor is a part of a model, and not data.
            found |= {} if {"core", "u"} <= value.keys() else _tensors(value, f"{prefix}{name}.")
        elif value is not None and _order(value) >= 2:
            found[prefix + name] = value
    return found


def _order(variable: Variable) -> int:
    return sum(length > 1 for length in variable.shape)


def _choose(variables: dict[str, Variable], wanted: str | None, place: str) -> str:
    """The variable that is asked for, or else the only one with the most modes."""
    if not variables:
        raise InputError(f"{place} holds no array of numbers with two modes or more")
    most = max(map(_order, variables.values()))
    fitting = [
        n for n, own in variables.items() if n == wanted or (not wanted and _order(own) == most)
    ]
    if len(fitting) != 1:
        listed = words.some([f"{n} ({words.dims(own.shape)})" for n, own in variables.items()], 20)
        raise InputError(f"{place} holds {listed}; name one of them with `--value`")
    return fitting[0]


def _open(variable: Variable, job: ReadJob, place: str) -> OpenArray | OpenTable:
    engine = job.runtime.engine
    if isinstance(variable, Hdf5Array) and job.runtime.on_one_machine:
        return open_array(engine, variable, place, variable.load)
    cells = math.prod((variable.subs if isinstance(variable, Sptensor) else variable).shape)
    engine.budget.check_memory(16 * cells, f"loading {place}", "save it as Parquet or Zarr")
    if not isinstance(variable, Sptensor):
        return open_array(engine, np.asarray(variable), place)
    subs, values = np.asarray(variable.subs), np.asarray(variable.vals).ravel()
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place} holds {values.dtype}, not real numbers")
    indices = subs.reshape(len(values), len(variable.shape)) if not subs.size else subs
    if indices.shape != (len(values), len(variable.shape)):
        raise InputError(f"{place} has subs, vals and size that don't fit one another")
    if indices.size and indices.min() < 1:
        raise InputError(f"{place} has the subscript {indices.min():g}; MATLAB's count from 1")
    return open_entries(job, list(indices.T - 1.0), values, variable.shape, place)
