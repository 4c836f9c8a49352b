"""Read a table as `detect` would, and keep its values in their own units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mach_spark.distributed.tensor import Tensor
from mach_spark.errors import InputError
from mach_spark.ingest.guess import guess_options
from mach_spark.ingest.guess.command import AmbiguousTable
from mach_spark.ingest.open import open_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import read_raw
from mach_spark.monitor.detector.window import counts_rows
from mach_spark.options.checks import from_keywords
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.runtime import Runtime
from mach_spark.tensor.geometry import is_dense
from mach_spark.tensor.layout import Layout


@dataclass(frozen=True)
class SeriesTable:
    """A table as a tensor of series over time."""

    tensor: Tensor
    layout: Layout
    options: TableOptions
    absent_is_zero: bool  # as in counts of events; otherwise an absent cell is a missing reading
    chosen: dict[str, Any]  # the options that were guessed
    notes: tuple[str, ...]


class AmbiguousSeries(AmbiguousTable):
    """A table that could be read in several ways, with the call of `explain` to try."""

    def __str__(self) -> str:
        keywords = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.doubt}; check these keywords and add them to the call: {keywords}"


@contextmanager
def open_series(runtime: Runtime, data: Any, keywords: Mapping[str, Any]) -> Iterator[SeriesTable]:
    """Open an input with the table options in `keywords`, and guess the others."""
    try:
        guess = guess_options(runtime, data, keywords)
    except AmbiguousTable as error:
        raise AmbiguousSeries(error.doubt, error.options) from None
    options = from_keywords(TableOptions, {**keywords, **guess.options})
    if options.modes and options.standardize and not (options.duplicates or options.count):
        options = replace(options, duplicates="mean")  # Files that overlap repeat some readings.
    with open_tensor(runtime, data, options, is_window=True) as source:
        layout = source.layout
        if not layout.has_steps:
            raise InputError(
                f"none of the modes {', '.join(layout.names)} holds times or steps; "
                "name that column last in `--modes`"
            )
        tensor, loaded = read_raw(runtime.engine, replace(source, standardize=None), layout, "all")
        notes = guess.notes + guess.doubts(tensor.entries, loaded.duplicates)
        notes += loaded.notes_with_skipped
        if isinstance(data, list | tuple) and len(data) > 1 and source.merging == "sum":
            notes += ("rows are summed, so any that two of the files hold count twice",)
        chosen = {
            name: value for name, value in guess.as_read(layout).items() if name != "standardize"
        }
        yield SeriesTable(tensor, layout, options, _holds_counts(source, tensor), chosen, notes)


def _holds_counts(source: TensorSource, tensor: Tensor) -> bool:
    """Return whether rows are counted, or most cells are absent and nothing marks readings."""
    layout = source.layout
    if counts_rows(layout):
        return True
    if source.standardize or layout.scaling or METRIC in layout.names or source.merging == "mean":
        return False
    has_nulls = source.cells >= math.prod(layout.shape) and source.ordered
    return not has_nulls and not is_dense(tensor.entries, math.prod(layout.shape))
