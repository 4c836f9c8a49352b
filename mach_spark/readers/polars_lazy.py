"""Polars' LazyFrames, which Polars streams into a temporary Parquet file."""

import sys
from typing import Any

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.readers import arrow_table
from mach_spark.readers.base import OpenTable, ReadJob
from mach_spark.readers.nested import columns_in_use
from mach_spark.readers.staging import ROW_GROUP_ROWS, staged_table, staging_folder

_PLACE = "the LazyFrame"


def recognize(candidate: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(candidate, polars.LazyFrame)


def open_input(data: Any, job: ReadJob) -> OpenTable:
    polars, folder = sys.modules["polars"], staging_folder(job)
    try:
        if job.preview is not None:
            return arrow_table.open_input(data.head(job.preview).collect(), job)
        available = data.collect_schema().names()
        used = columns_in_use(available, job.options, _PLACE)
        if job.as_written or not used:
            used = available
        # By position, since Polars takes some names for patterns.
        chosen = data.select(polars.nth([available.index(name) for name in used]))
        with step("running the Polars query"):
            chosen.sink_parquet(folder / "rows.parquet", row_group_size=ROW_GROUP_ROWS)
    except (polars.exceptions.PolarsError, FileNotFoundError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"Polars could not compute {_PLACE}: {reason}") from error
    return OpenTable(staged_table(job, folder, [_PLACE], _PLACE), job.options)
