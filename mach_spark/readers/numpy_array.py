"""NumPy arrays, and the blocks of any dense array."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.base import OpenArray, ReadJob
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.geometry import Box, stored_order
from mach_spark.tensor.layout import Axis
from mach_spark.tensor.merge import cut_boxes


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, np.ndarray)


def open_input(data: np.ndarray, job: ReadJob) -> OpenArray:
    return open_array(job.runtime.engine, data, "the array")


def open_array(
    engine: Engine, array: np.ndarray, place: str, load: Callable[[Box], np.ndarray] | None = None
) -> OpenArray:
    """With `load`, tasks fetch their own boxes of the array. Without, the driver sends them."""
    check_array(array, place)
    if not array.size:
        raise EmptyInput(f"{place} is empty: its shape is {array.shape}")
    boxes = cut_boxes(array.shape, read_entries(engine), stored_order(array))
    if load is None:
        views = engine.distribute([(box, cut_box(array, box)) for box in boxes], array.size)
    else:
        views = engine.distribute(boxes, array.size).map(lambda box: (box, load(box)))
    axes = tuple(Axis(f"i{mode}", length) for mode, length in enumerate(array.shape, 1))
    return OpenArray(place, views.flat_map(lambda pair: _block(*pair, place)), axes)


def check_array(array: Any, place: str) -> None:
    """For dense and sparse arrays alike."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place} holds {array.dtype}, not real numbers")
    if array.ndim < 2:
        raise InputError(f"{place} has the shape {array.shape}; a tensor has two modes or more")


def cut_box(array: np.ndarray, box: Box) -> np.ndarray:
    return array[tuple(slice(*span) for span in box)]


def _block(box: Box, view: np.ndarray, place: str) -> Iterator[DenseBlock]:
    values = view.astype(np.float64, copy=False)
    values = np.asarray(values.filled(np.nan) if hasattr(values, "filled") else values)
    origin, present = tuple(start for start, _ in box), np.isfinite(values)
    if present.all():
        yield DenseBlock(origin, values)
    elif np.isinf(values).any():
        cell = tuple((np.argwhere(np.isinf(values))[0] + origin).tolist())
        raise InputError(f"{place} has an infinite value at {cell}; use NaN for an absent cell")
    elif present.any():
        yield DenseBlock(origin, np.where(present, values, 0.0), present)
