"""CSV, TSV and .tns files, parsed once into Parquet that either engine reads.

decoding  bytes to chunks of UTF-8 lines
layout    the first lines to a delimiter and columns; tensor_header for .tns
rows      chunks to batches of fields that know their line numbers (lines, interruptions)
regular   the same for chunks without a fault, but faster
fields    text fields to labels and indices; numbers, units and values for the values
document  one open file, which ties the steps above together
convert   all the files, with what must be settled across them (calendar, decimal_marks)
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from mach_spark.engine.progress import step
from mach_spark.readers.arrow_table import ArrowTable
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob
from mach_spark.readers.columns import match_column
from mach_spark.readers.partitions import path_columns
from mach_spark.readers.staging import staged_table, staging_folder
from mach_spark.tensor.layout import time_name

_FILE_OPTIONS = (
    *("columns", "delimiter", "encoding", "decimal", "absent_values", "bad_rows", "index_base"),
    *("date_order", "time_unit", "time_format", "time_zone"),
)


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, File)


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    with ExitStack() as copies:
        paths = [copies.enter_context(job.runtime.locate(name).fetch()) for name in data.paths]
        return open_text(paths, data, job)


def open_text(paths: Sequence[Path], data: FileSet, job: ReadJob) -> OpenTable:
    """`paths` are local files with the text of `data`'s files, whose names messages use."""
    # These load pyarrow.compute, which a job on Parquet indices does without.
    from mach_spark.readers.text.convert import convert_text
    from mach_spark.readers.text.document import Document
    from mach_spark.readers.text.preview import preview
    from mach_spark.readers.text.request import TextRequest

    runtime, options, names = job.runtime, job.options, data.paths
    labels, from_paths = options.label_columns, list(path_columns(names)[0])
    request = TextRequest(
        labels=labels,
        numbers=options.value_columns,
        time=time_name(labels) if options.time_option else None,
        optional=tuple(name for name in labels if match_column(name, from_paths)),
        detected=job.detected,
        as_written=job.as_written,
        threads=runtime.engine.driver().budget.slots,
        **{name: getattr(options, name) for name in _FILE_OPTIONS},
    )
    if job.preview is not None:
        request = replace(request, labels=(), numbers=(), time=None, every_column=True)
        documents = [Document(*pair, request) for pair in zip(paths, names, strict=True)]
        rows = preview(documents, job.preview)
        first = ArrowTable(runtime.engine, pa.table({}) if rows is None else rows, data.place)
        return OpenTable(first, options, has_modes=rows is None)
    folder = staging_folder(job)
    with step("parsing the text"):
        converted = convert_text(paths, request, folder, names)

    bases = converted.index_base
    if bases is not None and options.modes is None:
        base = bases[0] if len(set(bases)) == 1 else None
        options = replace(options, shape=options.shape or converted.shape, index_base=base)
    table = staged_table(job, folder, names, data.place, from_text=True)
    notes = tuple(converted.notes)
    return OpenTable(
        table,
        options,
        bases,
        skipped=converted.skipped,
        scans=1,
        notes=notes,
        detected=converted.detected,
    )
