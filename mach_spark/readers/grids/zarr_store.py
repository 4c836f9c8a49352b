"""Zarr stores, of version 2 or 3: a group that xarray can open, or a bare array."""

from functools import partial
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.readers.base import FileSet, OpenArray, OpenTable, ReadJob, readable_as
from mach_spark.readers.grids.table import DECODING, open_grids
from mach_spark.readers.numpy_array import cut_box, open_array
from mach_spark.storage.location import Location
from mach_spark.tensor.geometry import Box

_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, Location) and any(candidate.child(n).exists() for n in _MARKERS)


def open_input(data: FileSet, job: ReadJob) -> OpenTable | OpenArray:
    root, place = data.root, data.place
    node, in_tasks = _open_node(root, job, place)
    if hasattr(node, "arrays"):
        return open_grids(
            job, {place: _dataset(node, place)}, place, in_tasks=in_tasks, stored=True
        )
    if _has_dimensions(node) and recognize(root.parent):
        # Its coordinates lie beside it, and xarray knows its scale and its mark for absent cells.
        group, in_tasks = _open_node(root.parent, job, place)
        dataset = _dataset(group, place)[[root.name]]
        return open_grids(job, {place: dataset}, place, in_tasks=in_tasks, stored=True)
    engine = job.runtime.engine
    if in_tasks:
        return open_array(engine, node, place, partial(_load, node, place))
    engine.budget.check_memory(
        node.nbytes, f"loading {place}", "put it where executors can read it"
    )
    return open_array(engine, _load(node, place, tuple((0, n) for n in node.shape)), place)


def _open_node(root: Location, job: ReadJob, place: str) -> tuple[Any, bool]:
    """The group or array, and whether tasks can read it."""
    zarr = require("zarr", "xarray", f"the Zarr store {place}")
    from mach_spark.readers.grids.location_store import LocationStore

    shared = job.runtime.for_tasks(root)
    with readable_as("Zarr", place):
        store = LocationStore(shared or root)
        try:
            node = zarr.open_array(store, mode="r")
            store.check_chunks_of([node])
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            node = zarr.open_group(store, mode="r", use_consolidated=False)
            store.check_chunks_of(node.array_values())
    return node, shared is not None


def _has_dimensions(array: Any) -> bool:
    names = getattr(array.metadata, "dimension_names", None)
    return bool(names) or "_ARRAY_DIMENSIONS" in array.attrs or not array.shape


def _dataset(group: Any, place: str) -> Any:
    xarray = require("xarray", "xarray", f"the Zarr store {place}")
    with readable_as("Zarr", place):
        arrays = dict(group.arrays())
        if not arrays or not all(map(_has_dimensions, arrays.values())):
            raise InputError(
                f"{place} is a Zarr group without named dimensions; give the path of one of its "
                f"members ({words.some(sorted(group.keys())) or 'it has none'})"
            )
        # Consolidated metadata may be older than the arrays that it describes.
        dataset = xarray.open_zarr(group.store, chunks=None, consolidated=False, **DECODING)
    return dataset[sorted(dataset.variables)]  # Zarr lists them in whichever order they arrive.


def _load(array: Any, place: str, box: Box) -> np.ndarray:
    with readable_as("Zarr", place):
        return cut_box(array, box)
