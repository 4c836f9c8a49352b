"""Moving whole blocks between Spark DataFrames and RDDs, by Arrow and never row by row."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from mach_spark.engine.base import Dataset, T
from mach_spark.engine.machine import release_free_memory
from mach_spark.engine.spark.rdd import SparkDataset, SparkEngine

_PICKLED = "item binary"


def from_frame(engine: SparkEngine, frame: DataFrame, rows: int) -> SparkDataset[pa.Table]:
    """The frame as Arrow tables of about `rows` rows."""

    def pickled(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
        table = pa.Table.from_batches(batches).combine_chunks()
        return pa.record_batch([pa.array([pickle.dumps(table)], pa.binary())], ["item"])

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        pending, count = [], 0
        for batch in batches:
            pending.append(batch)
            count += batch.num_rows
            if count >= rows:
                yield pickled(pending)
                pending, count = [], 0
        if count:
            yield pickled(pending)

    rdd = frame.mapInArrow(pack, _PICKLED).rdd
    return SparkDataset(engine, rdd.map(lambda row: pickle.loads(row[0])))


def to_frame(items: Dataset[T], convert: Callable[[T], pa.Table], schema: StructType) -> DataFrame:
    """A frame of the rows that `convert` makes of each item."""
    assert isinstance(items, SparkDataset)

    def unpack(batches: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for item in batch.column(0):
                yield from convert(pickle.loads(item.as_buffer())).to_batches()
        release_free_memory()

    pickled = items.rdd.map(lambda item: (pickle.dumps(item),))
    frame = items.engine.spark.createDataFrame(pickled, _PICKLED, verifySchema=False)
    return frame.mapInArrow(unpack, schema)


def write_parquet(
    items: Dataset[T], convert: Callable[[T], pa.Table], schema: StructType, uri: str
) -> None:
    """Write by Spark's own writer, which reaches every file system that Spark does."""
    assert isinstance(items, SparkDataset)
    with items.engine.job():
        to_frame(items, convert, schema).write.parquet(uri)
