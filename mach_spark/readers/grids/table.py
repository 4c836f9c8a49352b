"""xarray Datasets as one table: a row for each cell, and a column for each variable and coordinate.

Tasks read the variables a few chunks at a time. The scan for labels reads only coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.engine.progress import step
from mach_spark.readers.base import OpenTable, ReadJob, readable_as
from mach_spark.readers.columns import find_column
from mach_spark.readers.grids.absent import absent_cells
from mach_spark.readers.grids.several import check_apart, common_options, notes_on_units
from mach_spark.readers.grids.variables import variables_in_use
from mach_spark.readers.numpy_array import chunk_boxes
from mach_spark.readers.partitions import path_columns
from mach_spark.readers.staging import stage_rows
from mach_spark.readers.table import RowBatch, Table, first_batches
from mach_spark.tensor.arrow import is_text, to_arrow
from mach_spark.tensor.geometry import Box
from mach_spark.tensor.layout import named_like_time
from mach_spark.tensor.merge import cut_boxes

# For xarray: cell bounds and the like are not data, and durations stay plain numbers.
DECODING = {"decode_coords": "all", "decode_timedelta": False}


def open_grids(
    job: ReadJob, datasets: Mapping[str, Any], place: str, *, in_tasks: bool, stored: bool = False
) -> OpenTable:
    """`datasets` are by their names in messages. Unless `in_tasks`, only the driver can read them.

    Those that are `stored` in files have their times in UTC, as the CF conventions say.
    """
    engine, options = job.runtime.engine, job.options
    options = common_options(datasets, options, place)
    from_paths = path_columns(list(datasets)) if stored else [{}] * len(datasets)
    grids, untyped = [], set[str]()
    for (name, dataset), given in zip(datasets.items(), from_paths, strict=True):
        own = (*dataset.variables, *dataset.dims)
        given = {key: value for key, value in given.items() if key not in own}
        untyped |= given.keys()
        variables = variables_in_use(dataset.assign_coords(given), options, name)
        grids.append(Grid(name, _as_labels(variables) if job.preview else variables, stored))
    in_use = {grid.place: grid.variables for grid in grids}
    if options.duplicates is None and job.preview is None:
        check_apart(datasets, in_use, options)
    table: Table = GridTable(engine, grids, place)
    if not in_tasks and job.preview is None:
        with step("copying the arrays to where executors can read them"):
            rows = read_entries(engine) // len(table.schema)
            parts = (part for grid in grids for part in grid.parts(table.schema.names, rows))
            batches = (batch for part in parts for batch in part.batches(rows))
            table = stage_rows(job, ((own.place, pa.table(own.columns)) for own in batches), place)
    table.untyped |= untyped
    table.later = frozenset(n for own in in_use.values() for n in own) - set(table.schema.names)
    return OpenTable(table, options, notes=tuple(notes_on_units(in_use)))


def _as_labels(variables: dict[str, Any]) -> dict[str, Any]:
    """For a preview: numeric coordinates as text, so that they are not taken for measurements."""

    def spelled(name: str, own: Any) -> Any:
        if own.dims != (name,) or own.dtype.kind not in "iuf" or named_like_time(name):
            return own
        return own.to_base_variable().copy(data=np.char.add(f"{name} ", own.values.astype(str)))

    return {name: spelled(name, own) for name, own in variables.items()}


@dataclass(frozen=True)
class Grid:
    """xarray Variables, which may be lazily loaded."""

    place: str
    variables: dict[str, Any]
    stored: bool

    @property
    def sizes(self) -> dict[str, int]:
        fullest_first = sorted(self.variables.values(), key=lambda own: -own.ndim)
        return {dim: length for own in fullest_first for dim, length in own.sizes.items()}

    def parts(self, names: Sequence[str], rows: int) -> Iterator[GridPart]:
        sizes, available = self.sizes, list(self.variables)
        if not math.prod(sizes.values()):
            return
        chosen = {name: self.variables[find_column(name, available, self.place)] for name in names}
        for box in chunk_boxes(tuple(sizes.values()), _chunks(chosen, sizes), rows):
            spans = dict(zip(sizes, box, strict=True))
            lengths = {dim: stop - start for dim, (start, stop) in spans.items()}
            cut = {name: _cut(own, spans) for name, own in chosen.items()}
            yield GridPart(self.place, cut, lengths, self.stored)


@dataclass(frozen=True)
class GridPart:
    """The variables within one box of a grid."""

    place: str
    variables: dict[str, Any]
    sizes: dict[str, int]
    stored: bool

    def batches(self, rows: int) -> Iterator[RowBatch]:
        """More than one only if a single chunk has more cells than `rows`."""
        with readable_as("arrays", self.place):
            loaded = {
                name: own.to_base_variable().compute() for name, own in self.variables.items()
            }
        shape = tuple(self.sizes.values())
        for box in cut_boxes(shape, rows, range(len(shape))):
            yield RowBatch(
                {name: self._column(own, box) for name, own in loaded.items()}, self.place
            )

    def _column(self, variable: Any, box: Box) -> pa.Array:
        spans = dict(zip(self.sizes, box, strict=True))
        lengths = {dim: stop - start for dim, (start, stop) in spans.items()}
        variable = _cut(variable, spans)
        if variable.dtype.kind in "biuf":
            numbers = variable.set_dims(lengths).values.ravel()
            return _numbers(variable, numbers, self.stored)
        # Each label is converted once, and then repeated along the other dimensions.
        labels = _labels(variable.values.ravel(), self.stored)
        order = np.arange(variable.size, dtype=np.int32).reshape(variable.shape)
        index = to_arrow(type(variable)(variable.dims, order).set_dims(lengths).values.ravel())
        if is_text(labels.type) and not labels.null_count:
            return pa.DictionaryArray.from_arrays(index, labels)
        return labels.take(index)


class GridTable(Table):
    def __init__(self, engine: Engine, grids: Sequence[Grid], place: str) -> None:
        self._engine, self._grids, self.place = engine, grids, place
        self.rows = sum(math.prod(grid.sizes.values()) for grid in grids)
        first = grids[0]
        self.schema = pa.schema((n, _type(own, first.stored)) for n, own in first.variables.items())

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        parts = [part for grid in self._grids for part in grid.parts(names, rows)]
        return self._engine.distribute(parts, self.rows or 0).flat_map(lambda p: p.batches(rows))

    def head(self, rows: int) -> pa.Table:
        parts = self._grids[0].parts(self.schema.names, rows)
        return first_batches(self.schema, (b for part in parts for b in part.batches(rows)), rows)


def _cut(variable: Any, spans: dict[str, tuple[int, int]]) -> Any:
    return variable.isel({dim: slice(*spans[dim]) for dim in variable.dims})


def _chunks(variables: dict[str, Any], sizes: dict[str, int]) -> list[Any]:
    """The chunks of the first variable that has every dimension, where it has chunks."""
    for own in variables.values():
        if own.ndim == len(sizes):
            chunks = own.chunksizes or own.encoding.get("preferred_chunks", {})
            return [chunks.get(dim, 1) for dim in sizes]
    return []


def _type(variable: Any, stored: bool) -> pa.DataType:
    if variable.dtype.kind in "biuf":
        return _numbers(variable, np.empty(0, variable.dtype), stored).type
    first = variable.isel(dict.fromkeys(variable.dims, slice(1)))
    return _labels(first.values.ravel(), stored).type


def _numbers(variable: Any, values: np.ndarray, stored: bool) -> pa.Array:
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if stored and (absent := absent_cells(variable, values)).any():
        return pa.array(values, mask=absent)
    return to_arrow(values)


def _labels(values: np.ndarray, stored: bool) -> pa.Array:
    """Times, durations as seconds, and else text. That includes dates of other calendars."""
    if values.dtype.kind == "M":
        times = pa.array(values)
        return times.view(pa.timestamp(times.type.unit, "UTC")) if stored else times
    if values.dtype.kind == "m":
        return pa.array(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "backslashreplace")
    try:
        labels = pa.array(values, from_pandas=True)
        if not (pa.types.is_nested(labels.type) or isinstance(labels.type, pa.BaseExtensionType)):
            return labels
    except pa.ArrowException:
        pass
    return pa.array(list(map(str, values)), pa.string())
