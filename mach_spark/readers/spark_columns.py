"""Compute columns of a Spark DataFrame from Arrow batches of its others, lazily."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import pyarrow as pa
from pyspark import AccumulatorParam, TaskContext
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructField, StructType

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.progress import log
from mach_spark.engine.spark.frames import from_frame
from mach_spark.engine.spark.rdd import SparkEngine
from mach_spark.readers.nested import leaves
from mach_spark.readers.spark_table import arrow_schema

Compute = Callable[[Mapping[str, pa.Array]], Mapping[str, pa.Array]]


def leaf_schema(frame: DataFrame) -> pa.Schema:
    """Return the frame's columns as Arrow has them, with one for each field of a struct."""
    return pa.schema([leaf.field for leaf in leaves(arrow_schema(frame))])


def spark_schema(schema: pa.Schema) -> StructType:
    """Return the Spark types of Arrow's. A time without a zone stays without one."""
    return from_arrow_schema(schema, prefer_timestamp_ntz=True)


def frame_tables(
    engine: Engine, frame: DataFrame, rows: int
) -> tuple[Dataset[pa.Table], pa.Schema]:
    """Return a frame that has rows as Arrow tables of about `rows` rows, and their schema."""
    assert isinstance(engine, SparkEngine)
    names = frame.columns
    numbered = frame.toDF(*(f"c{place}" for place in range(len(names))))
    # PySpark's versions differ in how they convert a schema, so a row shows it.
    [first] = from_frame(engine, numbered.limit(1), rows).collect()
    schema = pa.schema(zip(names, first.schema.types, strict=True))
    tables = from_frame(engine, numbered, rows)
    return tables.map(lambda table: pa.Table.from_arrays(table.columns, schema=schema)), schema


def with_columns(
    frame: DataFrame, reads: Sequence[str], compute: Compute, computed: pa.Schema
) -> DataFrame:
    """Return the frame with the `computed` columns, each in the place of its namesake or last.

    `compute` is given the columns of `leaf_schema` that it `reads`, a batch at a time.
    """
    given = frame.columns
    needed = [leaf for leaf in leaves(arrow_schema(frame)) if leaf.name in reads]
    names = [*given, *(name for name in computed.names if name not in given)]
    new_types = {field.name: field.dataType for field in spark_schema(computed)}
    old_types = [field.dataType for field in frame.schema]
    types = [new_types.get(name) or old_types[place] for place, name in enumerate(names)]
    # Spark would parse names with dots, so they are numbers meanwhile.
    numbers = [f"c{place}" for place in range(len(names))]

    def extend(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            named = pa.RecordBatch.from_arrays(batch.columns, given)
            new = compute({leaf.name: leaf.take(named) for leaf in needed})
            columns = [
                new[name] if name in computed.names else batch.column(place)
                for place, name in enumerate(names)
            ]
            yield pa.RecordBatch.from_arrays(columns, numbers)

    schema = StructType(list(map(StructField, numbers, types)))
    return frame.toDF(*numbers[: len(given)]).mapInArrow(extend, schema).toDF(*names)


class _FirstWarning(AccumulatorParam[str]):
    """Keeps the first text that it is given, and logs it on the driver."""

    def zero(self, value: str) -> str:
        return ""

    def addInPlace(self, value1: str, value2: str) -> str:
        if value2 and not value1 and TaskContext.get() is None:
            log.warning("%s", value2)
        return value1 or value2


def warning_from_tasks(frame: DataFrame) -> Callable[[str], None]:
    """Return a function for tasks to warn with. The driver logs the first warning to reach it."""
    accumulator = frame.sparkSession.sparkContext.accumulator("", _FirstWarning())
    return accumulator.add
