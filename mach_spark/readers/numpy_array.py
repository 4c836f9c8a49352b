"""NumPy arrays, and the blocks of any dense array."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.base import OpenArray, ReadJob
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.geometry import Box, Shape, stored_order
from mach_spark.tensor.layout import Axis
from mach_spark.tensor.merge import cut_boxes


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, np.ndarray)


def open_input(data: np.ndarray, job: ReadJob) -> OpenArray:
    return open_array(job.runtime.engine, data, "the array")


def open_array(
    engine: Engine, array: Any, place: str, load: Callable[[Box], np.ndarray] | None = None
) -> OpenArray:
    """With `load`, tasks fetch their own boxes of the array. Without, the driver sends them.

    An array that tasks fetch need only have a shape and a dtype, and `chunks` if it is so stored.
    """
    check_array(array, place)
    if not (size := math.prod(array.shape)):
        raise EmptyInput(f"{place} is empty: its shape is {array.shape}")
    most = read_entries(engine)
    if isinstance(array, np.ndarray):
        boxes = cut_boxes(array.shape, most, stored_order(array))
    else:
        boxes = chunk_boxes(array.shape, getattr(array, "chunks", None), most)
    if load is None:
        views = engine.distribute([(box, cut_box(array, box)) for box in boxes], size)
    else:
        views = engine.distribute(boxes, size).flat_map(lambda box: _pieces(box, load(box), most))
    axes = tuple(Axis(f"i{mode}", length) for mode, length in enumerate(array.shape, 1))
    return OpenArray(place, views.flat_map(lambda pair: _block(*pair, place)), axes)


def chunk_boxes(shape: Shape, chunks: Sequence[Any] | None, most: int) -> list[Box]:
    """Boxes of whole chunks, so that none is decoded twice: of up to `most` cells, or one chunk."""
    # Dask lists the length of every chunk of a mode.
    steps = [max(1, int(np.max(length))) for length in chunks or [1] * len(shape)]
    grid = tuple(math.ceil(length / step) for length, step in zip(shape, steps, strict=True))
    return [
        tuple(
            (start * step, min(stop * step, length))
            for (start, stop), step, length in zip(box, steps, shape, strict=True)
        )
        for box in cut_boxes(grid, max(1, most // math.prod(steps)), range(len(shape)))
    ]


def _pieces(box: Box, values: np.ndarray, most: int) -> Iterator[tuple[Box, np.ndarray]]:
    """One chunk may be larger than a block should be."""
    for piece in cut_boxes(values.shape, most, stored_order(values)):
        moved = ((at + start, at + stop) for (at, _), (start, stop) in zip(box, piece, strict=True))
        yield tuple(moved), cut_box(values, piece)


def check_array(array: Any, place: str) -> None:
    """For dense and sparse arrays alike."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place} holds {array.dtype}, not real numbers")
    if len(array.shape) < 2:
        raise InputError(f"{place} has the shape {array.shape}; a tensor has two modes or more")


def cut_box(array: Any, box: Box) -> np.ndarray:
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
