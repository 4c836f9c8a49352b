"""A model's value for each row of a table of labels."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.lookup import UNKNOWN, ModeLookup, columns_needed, mode_lookups
from mach_spark.ingest.open import options_like
from mach_spark.models.cells import CellValues, Fitted
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.base import OpenArray, ReadJob
from mach_spark.readers.columns import INDEX_COLUMN
from mach_spark.readers.label_rows import label_columns_of
from mach_spark.readers.registry import open_input
from mach_spark.runtime import Runtime, is_spark_frame, start_runtime
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Layout

COLUMN = "prediction"
_PLACE = "the table"
_EXAMPLES = 3  # of the unknown labels of each mode


@dataclass(frozen=True)
class UnknownRows:
    """How many rows have a label that the model lacks, and a few such labels of each mode."""

    rows: int = 0
    examples: dict[str, list[str]] = field(default_factory=dict)

    def __add__(self, other: UnknownRows) -> UnknownRows:
        return UnknownRows(self.rows + other.rows, other.examples | self.examples)

    def __str__(self) -> str:
        examples = [f"{mode} {', '.join(labels)}" for mode, labels in self.examples.items()]
        rows = words.plural(self.rows, "row")
        return f"{rows} with labels that the model lacks, such as {'; '.join(examples)}"


Predicted = tuple[np.ndarray, UnknownRows]


@dataclass(frozen=True)
class Predictor:
    """Turns columns of labels into values."""

    lookups: Sequence[ModeLookup]
    values: CellValues

    def columns(self, available: Sequence[str], place: str = _PLACE) -> list[str]:
        """Return the names of the columns that `predict` needs."""
        return columns_needed(self.lookups, available, place)

    def counting_from(self, bases: Sequence[int]) -> Predictor:
        """Return the predictor for index columns that have these first indices."""
        pairs = zip(self.lookups, bases, strict=True)
        lookups = [replace(lookup, axis=replace(lookup.axis, base=base)) for lookup, base in pairs]
        return replace(self, lookups=lookups)

    def predict(self, columns: Mapping[str, pa.Array]) -> Predicted:
        """Return each row's value, which is NaN if the model lacks one of its labels."""
        indices = []
        examples = {}
        for lookup in self.lookups:
            labels = lookup.read(columns, _PLACE)
            indices.append(lookup.find(labels))
            if len(rows := np.flatnonzero(indices[-1] == UNKNOWN)):
                examples[lookup.axis.name] = _examples(labels, rows)
        index = np.stack(indices)
        known = (index != UNKNOWN).all(axis=0)
        values = np.full(len(known), np.nan)
        values[known] = self.values.at(index[:, known])
        return values, UnknownRows(int(np.count_nonzero(~known)), examples)


def predict_rows(model: Fitted, rows: Any, keywords: Mapping[str, Any]) -> Any:
    """Return an array of the rows' values, or a Spark DataFrame with a column of them."""
    if unexpected := keywords.keys() - JobKeywords.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unexpected)!r}")
    run = from_keywords(RunOptions, keywords)
    options = options_like(model.layout, keywords)
    layout = _renamed(model.layout, options)
    predictor = Predictor(mode_lookups(layout, options), CellValues.of(model))
    if keywords.get("index_base") is not None:
        predictor = predictor.counting_from([options.index_base or 0] * len(layout.axes))
    if is_spark_frame(rows):
        with start_runtime(run, rows) as runtime:
            return _with_predictions(runtime, predictor, rows)
    if _is_path(rows):
        with start_runtime(run, rows) as runtime:
            values, unknown = _predict_files(runtime, predictor, rows, layout, options)
    else:
        values, unknown = predictor.predict(label_columns_of(rows, layout.names, predictor.columns))
    if unknown.rows:
        log.warning("predicted NaN for %s", unknown)
    return values


def _renamed(layout: Layout, options: TableOptions) -> Layout:
    """Return the layout with the names that `--modes` gives to its modes' columns."""
    if options.modes is None or set(options.modes) == set(layout.names):
        return layout
    if len(options.modes) != len(layout.axes):
        raise InputError(f"`--modes` needs a column for each of {', '.join(layout.names)}")
    pairs = zip(layout.axes, options.modes, strict=True)
    axes = tuple(replace(axis, name=name) for axis, name in pairs)
    return replace(layout, axes=axes, stored_time_mode=layout.time_mode)


def _is_path(rows: Any) -> bool:
    paths = rows if isinstance(rows, list | tuple) and rows else [rows]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _predict_files(
    runtime: Runtime, predictor: Predictor, path: Any, layout: Layout, options: TableOptions
) -> Predicted:
    indexed = all(INDEX_COLUMN.fullmatch(name) for name in layout.names)
    # Counting reads no values. No row may be skipped, as the later ones would lose their places.
    reading = TableOptions(
        modes=None if indexed else layout.names,
        count=True,
        index_base=options.index_base if indexed else None,
        columns=options.columns,
        delimiter=options.delimiter,
        encoding=options.encoding,
    )
    engine = runtime.engine
    with ExitStack() as cleanup:
        try:
            found = open_input(path, ReadJob(runtime, reading, cleanup, as_written=True))
        except EmptyInput:
            return _joined([])
        if isinstance(found, OpenArray) or found.header is not None:
            raise InputError(f"{path} is a tensor; predict takes a table with rows of labels")
        table = found.table
        names = predictor.columns(table.schema.names, table.place)
        if found.bases is not None:
            predictor = predictor.counting_from(found.bases)
        nbytes = 2 * FLOAT * (table.rows or 0)
        engine.budget.check_memory(nbytes, "the predictions", "give a Spark DataFrame")
        with engine.broadcast(predictor) as shared:
            batches = table.read(names, read_entries(engine))
            return _joined(batches.map(lambda batch: shared().predict(batch.columns)).collect())


def _joined(parts: Iterable[Predicted]) -> Predicted:
    values = [np.zeros(0)]
    unknown = UnknownRows()
    for part_values, part_unknown in parts:
        values.append(part_values)
        unknown += part_unknown
    return np.concatenate(values), unknown


def _with_predictions(runtime: Runtime, predictor: Predictor, frame: Any) -> Any:
    """Return the frame with its new column. Nothing is computed before the caller's action."""
    from mach_spark.readers.spark_columns import leaf_schema, warning_from_tasks, with_columns

    if COLUMN in map(str.lower, frame.columns):
        raise InputError(f"the DataFrame has a column {COLUMN!r} already; rename or drop it")
    names = predictor.columns(leaf_schema(frame).names, "the DataFrame")
    warn = warning_from_tasks(frame)
    with runtime.engine.broadcast(predictor) as shared:

        def predictions(columns: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
            values, unknown = shared().predict(columns)
            if unknown.rows:
                count = f"where('{COLUMN} is null').count() counts all"
                warn(f"predicted null for at least {unknown}; {count}")
            return {COLUMN: pa.array(values, mask=np.isnan(values))}

        return with_columns(frame, names, predictions, pa.schema([(COLUMN, pa.float64())]))


def _examples(labels: pa.Array, rows: np.ndarray) -> list[str]:
    first = labels.take(to_arrow(rows[: 100 * _EXAMPLES])).to_pylist()
    spelled = ("null" if label is None else words.short(label) for label in first)
    return list(dict.fromkeys(spelled))[:_EXAMPLES]
