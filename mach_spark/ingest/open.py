"""Open an input as a tensor: with a user's table options, or as a model's own data was read."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.errors import InputError
from mach_spark.ingest.array_labels import labelled
from mach_spark.ingest.encoding import encode
from mach_spark.ingest.fields import is_among
from mach_spark.ingest.source import TensorSource
from mach_spark.options.checks import flag_of, from_keywords
from mach_spark.options.table import TableOptions
from mach_spark.readers.base import OpenArray, OpenTable, ReadJob
from mach_spark.readers.registry import open_input
from mach_spark.runtime import Runtime
from mach_spark.storage.tensors import TensorHeader
from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.packing import without_nans

_COLUMN_OPTIONS = {"value", "count", "shape", "index_base"}


@contextmanager
def open_tensor(
    runtime: Runtime,
    data: Any,
    options: TableOptions,
    known: Layout | None = None,
    *,
    is_window: bool = False,
) -> Iterator[TensorSource]:
    """Leave this before publishing a result: it raises if the input has changed meanwhile.

    `known` is the layout of the model that the data is read for. The options that come from it
    give way where the input has a layout of its own, while the user's would be refused.
    If the data `is_window` of a monitoring job, a stray date is set aside and is no error.
    """
    with open_with_rows(runtime, data, options, known, is_window=is_window) as (source, _):
        yield source


@contextmanager
def open_with_rows(
    runtime: Runtime,
    data: Any,
    options: TableOptions,
    known: Layout | None = None,
    *,
    is_window: bool = False,
    as_written: bool = False,
) -> Iterator[tuple[TensorSource, OpenTable | OpenArray]]:
    """Like `open_tensor`, but also yield what the reader has opened, `as_written` if need be."""
    remembered = from_keywords(TableOptions, known.table if known else {}).given()
    asked = {name: own for name, own in options.given().items() if remembered.get(name) != own}
    if known and options.labels is not None and "modes" not in asked:
        asked["modes"] = known.names  # A labelled array has the model's modes.
    detected = known.detected if known else {}
    options = replace(options, date_order=options.date_order or detected.get("date_order"))
    with ExitStack() as cleanup:
        resume = _end_of(known.time_axis) if known and is_window else None
        job = ReadJob(
            runtime, options, cleanup, detected=detected, resume=resume, as_written=as_written
        )
        found = open_input(data, job)
        if isinstance(found, OpenArray):
            source = _array(found, options.absent_numbers)
        elif found.header is not None:
            source = _stored(runtime.engine, found, found.header, asked)
        else:
            source = encode(runtime.engine, found, known, is_window=is_window)
        if isinstance(found, OpenArray) or not (found.has_columns or found.header):
            layout = labelled(source.layout, asked.get("modes"), options.labels, source.place)
            source = replace(source, layout=layout)
        elif options.labels is not None:
            raise InputError(f"`--labels` is for arrays, and {source.place} has its own")
        unused = asked.keys() & _COLUMN_OPTIONS - ({"value"} if found.takes_value else set())
        if unused and not source.layout.table:
            flag = flag_of(min(unused))
            raise InputError(f"{source.place} has no columns, so {flag} does not apply")
        if options.counters and source.layout.table and source.layout.last_readings is None:
            raise InputError(f"{source.place} was prepared without the model's `--counters`")
        if options.absent_values and not source.layout.table:
            table = {"absent_values": options.absent_values}
            source = replace(source, layout=replace(source.layout, table=table))
        yield replace(source, standardize=options.standardize, for_model=known is not None), found


def open_like(
    runtime: Runtime,
    data: Any,
    layout: Layout,
    keywords: Mapping[str, Any],
    *,
    is_window: bool = False,
) -> AbstractContextManager[TensorSource]:
    """Open new data for a model of this layout. The table options in `keywords` win."""
    return open_tensor(runtime, data, options_like(layout, keywords), layout, is_window=is_window)


def options_like(layout: Layout, keywords: Mapping[str, Any]) -> TableOptions:
    """The options that `layout` was read with, under the table options in `keywords`."""
    given = {name: value for name, value in keywords.items() if value is not None}
    remembered = dict(layout.table)
    if given.keys() & {"time_unit", "time_format"}:  # Either takes the place of both.
        remembered |= {"time_unit": None, "time_format": None}
    if given.get("host_label") not in (None, remembered.get("host_label")):
        raise InputError("new data has the hosts that the model has; leave out `--host-label`")
    options = from_keywords(TableOptions, remembered | given)
    if options.time_zone != layout.table.get("time_zone"):
        raise InputError("new data is read in the model's own zone; leave out `--time-zone`")
    standardized = set(layout.scaling.modes) if layout.scaling else set()
    if "standardize" in given and set(map(layout.mode, options.standardize or ())) != standardized:
        raise InputError("new data is scaled as the model's own was; leave out `--standardize`")
    if set(options.counters or ()) != set(layout.table.get("counters", ())):
        raise InputError("new data has the counters that the model has; leave out `--counters`")
    if "shape" in given and options.shape not in (
        layout.shape,
        tuple(layout.table.get("shape", ())),
    ):
        raise InputError("the model and the data's indices settle the shape; leave out `--shape`")
    return replace(options, shape=None, standardize=None)


def _end_of(clock: Axis) -> int | None:
    """Return the nanoseconds since 1970 at which the last bucket ends, if there are buckets."""
    if (grid := clock.grid) is None:
        return None
    last = grid.numbers(clock.at(slice(-1, None)).view(np.int64))
    return int(grid.starts(last + 1)[0])


def _array(found: OpenArray, absent: tuple[float, ...]) -> TensorSource:
    def without_absent(block: DenseBlock) -> Iterator[Block]:
        gaps = is_among(block.values, absent) | ~block.present
        return without_nans(DenseBlock(block.origin, np.where(gaps, np.nan, block.values)))

    layout = Layout(found.axes)
    blocks: Dataset[Any] = found.blocks.flat_map(without_absent) if absent else found.blocks
    cells = math.prod(layout.shape)
    return TensorSource(found.place, blocks, layout, cells, ordered=True, notes=found.notes)


def _stored(
    engine: Engine, found: OpenTable, header: TensorHeader, asked: Mapping[str, Any]
) -> TensorSource:
    (layout, entries, origin), place = header, found.table.place
    own = from_keywords(TableOptions, layout.table).given()
    for name, value in sorted(asked.items()):
        can_apply = name == "standardize" and not (layout.scaling or origin)
        if own.get(name) != value and not can_apply:
            raise InputError(
                f"{place} is a stored tensor, whose layout is settled; leave out {flag_of(name)}"
            )
    source = encode(engine, found)
    if source.cells != entries:
        raise InputError(
            f"the tensor {place} is damaged: it has {source.cells:,} of its {entries:,} entries"
        )
    return replace(source, layout=layout, origin=origin, presample=None)
