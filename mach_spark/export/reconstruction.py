"""A model's values as labelled Parquet, computed and written one box of cells at a time."""

import dataclasses
import math

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.storage.disk_space import check_disk_space
from mach_spark.storage.location import Location
from mach_spark.storage.parts import write_parts
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.geometry import FLOAT, run_box

_MOST_CELLS = 10**12
_ADVICE = "narrow it with `--select`"


def write_reconstruction(
    model: Model, indices: list[np.ndarray], engine: Engine, directory: Location
) -> None:
    """One row for each cell of the grid of one index array for each mode."""
    shape = tuple(map(len, indices))
    cells, what = math.prod(shape), f"a reconstruction of {words.dims(shape)}"
    if cells > _MOST_CELLS:
        raise InputError(f"{what} has {cells:.2g} cells, too many to write; {_ADVICE}")
    check_disk_space(directory.parent, cells * FLOAT, what, _ADVICE)
    box = run_box(shape, tile_entries(engine))
    counts = [math.ceil(length / side) for length, side in zip(shape, box, strict=True)]
    labels = [to_arrow(a.at(index)) for a, index in zip(model.layout.axes, indices, strict=True)]
    names = [*model.modes, "reconstruction" if "value" in model.modes else "value"]
    schema = pa.schema(zip(names, [*(own.type for own in labels), pa.float64()], strict=True))
    needed = dataclasses.replace(model, detector=None, history=None), indices, labels
    with engine.broadcast(needed) as shared, step(f"writing {cells:,} cells"):

        def rows(number: int) -> pa.Table:
            corner = np.array(np.unravel_index(number, counts)) * box
            spans = [slice(first, first + side) for first, side in zip(corner, box, strict=True)]
            return pa.Table.from_arrays(_columns(*shared(), spans), schema=schema)

        boxes = engine.distribute(range(math.prod(counts)), cells)
        write_parts(boxes, rows, schema, directory)


def _columns(
    model: Model, indices: list[np.ndarray], labels: list[pa.Array], spans: list[slice]
) -> list[pa.Array]:
    values = model.values_at([index[span] for index, span in zip(indices, spans, strict=True)])
    grid = np.indices(values.shape, np.int32)
    columns = [
        own[span].take(to_arrow(places.ravel()))
        for own, span, places in zip(labels, spans, grid, strict=True)
    ]
    return [*columns, to_arrow(values.ravel())]
