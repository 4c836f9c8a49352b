"""Write a synthetic tensor as Parquet, the same on every engine."""

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.base import Engine
from mach_spark.storage.disk_space import check_disk_space
from mach_spark.storage.location import Location
from mach_spark.storage.parts import write_parts
from mach_spark.synthetic.random_numbers import permuted
from mach_spark.synthetic.workload import Workload

SYNTHETIC_MARKER = "_synthetic.json"
ROW_GROUP = 1 << 20
_GROUPS_PER_FILE = 4
_BATCH = 1 << 14  # rows computed at once, few enough to stay in the processor's cache


def write_workload(
    workload: Workload, order: int | None, engine: Engine, directory: Location
) -> None:
    """`order` is the seed of the rows' order, if they are shuffled."""
    entries, folder = workload.entries, directory.local
    starts = range(0, entries, ROW_GROUP)
    with engine.broadcast(workload) as shared:

        def group(start: int) -> pa.Table:
            return _rows(shared(), start, min(start + ROW_GROUP, entries), order)

        if folder is None:
            schema = workload.rows(np.arange(1)).schema
            write_parts(engine.distribute(starts, entries), group, schema, directory)
            return
        # Halved, as whole row groups compress better than the sample does.
        nbytes = entries * _row_bytes(workload, order) / 2
        check_disk_space(directory.parent, nbytes, f"{entries:,} entries", "ask for fewer")
        directory.mkdir()

        # Files hold fixed runs of rows, so that they do not depend on the number of tasks.
        def write_file(first: int) -> None:
            attempt = folder / f".attempt-{uuid.uuid4().hex}"
            schema = shared().rows(np.arange(1)).schema
            with pa.OSFile(str(attempt), "wb") as file, pq.ParquetWriter(file, schema) as writer:
                for start in starts[first : first + _GROUPS_PER_FILE]:
                    writer.write_table(group(start))
            attempt.rename(folder / f"part-{first // _GROUPS_PER_FILE:06}.parquet")

        engine.distribute(range(0, len(starts), _GROUPS_PER_FILE), entries).map(
            write_file
        ).collect()
        for attempt in folder.glob(".attempt-*"):  # of tasks that failed and ran again
            attempt.unlink()


def _rows(workload: Workload, start: int, stop: int, order: int | None) -> pa.Table:
    batches = []
    for first in range(start, stop, _BATCH):
        numbers = np.arange(first, min(first + _BATCH, stop))
        numbers = numbers if order is None else permuted(numbers, workload.entries, order)
        batches.append(workload.rows(numbers))
    return pa.concat_tables(batches).combine_chunks()


def _row_bytes(workload: Workload, order: int | None) -> float:
    sample, sink = _rows(workload, 0, min(_BATCH, workload.entries), order), pa.MockOutputStream()
    pq.write_table(sample, sink, use_dictionary=False)
    return sink.size() / len(sample)
