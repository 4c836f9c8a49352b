"""A Spark DataFrame as a table. Its rows reach Python through the JVM, as Arrow batches."""

import math
from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import AtomicType, DataType, StructType, TimestampType

from mach_spark.engine.base import Dataset
from mach_spark.engine.progress import log
from mach_spark.engine.spark.frames import from_frame
from mach_spark.engine.spark.rdd import SparkEngine
from mach_spark.errors import InputError
from mach_spark.readers.nested import leaves
from mach_spark.readers.table import RowBatch, Table, ValueRange, first_batches
from mach_spark.tensor.arrow import one_chunk
from mach_spark.tensor.kernels.hashing import HASH_BITS
from mach_spark.tensor.sampling import HashSampler
from mach_spark.tensor.summary import LARGEST


class SparkTable(Table):
    costly = True

    def __init__(self, engine: SparkEngine, frame: DataFrame, place: str) -> None:
        if frame.isStreaming:
            raise InputError("a streaming DataFrame can't be scanned; use the stream command")
        self._engine, self._frame, self.place = engine, frame, place
        columns = leaves(arrow_schema(frame))
        self._paths = {leaf.name: leaf.path for leaf in columns}
        self.schema = pa.schema([leaf.field for leaf in columns])

    def _column(self, name: str) -> Column:
        path = self._paths[self.column(name).name]
        return F.col(".".join("`{}`".format(own.replace("`", "``")) for own in path))

    def head(self, rows: int) -> pa.Table:
        names = [field.name for field in self.schema if field.type != pa.null()]
        first = SparkTable(self._engine, self._frame.limit(rows), self.place)
        usable = pa.schema([self.schema.field(name) for name in names])
        return first_batches(usable, first.read(names, rows).collect(), rows)

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        chosen = self._frame.select([self._column(n).alias(f"c{i}") for i, n in enumerate(names)])
        place = self.place
        return from_frame(self._engine, chosen, rows).map(
            lambda table: RowBatch(
                dict(zip(names, map(one_chunk, table.columns), strict=True)), place
            )
        )

    def value_ranges(self, names: Sequence[str]) -> list[ValueRange] | None:
        if not all(pa.types.is_integer(self.column(name).type) for name in names):
            return None
        bounds = [bound(self._column(name)) for name in names for bound in (F.min, F.max)]
        with self._engine.job():
            self.rows, *found = self._frame.agg(F.count(F.lit(1)), *bounds).collect()[0]
        return None if None in found else list(zip(found[::2], found[1::2], strict=True))

    def presampled(
        self, indices: dict[str, int], value: str, sampler: HashSampler
    ) -> tuple[Table, int, float] | None:
        kind = self.column(value).type
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
            return None
        log.info("route: the sample is drawn in the JVM, so that only the sample reaches Python")
        longs = [self._column(name).cast("long") - base for name, base in indices.items()]
        number, cell = self._column(value).cast("double"), F.xxhash64(*longs)
        present = self._frame.where(number.isNotNull() & ~F.isnan(number))
        sizes = present.select(F.abs(number).alias("size"), cell.alias("cell"))
        with self._engine.job():
            top = sizes.orderBy(F.desc("size")).limit(LARGEST + 1).collect()
            peak = top[0]["size"] if top and 0 < top[0]["size"] < math.inf else 1.0
            scaled = F.col("size") / peak
            count, squares = sizes.agg(F.count("size"), F.sum(scaled * scaled)).collect()[0]
        # By cell, so that a row which repeats one of the largest is seen too.
        keep = cell.isin([row["cell"] for row in top])
        hashed = F.xxhash64(F.lit(sampler.seed).cast("long"), *longs)
        keep |= F.shiftrightunsigned(hashed, 64 - HASH_BITS) < sampler.limit
        for index in longs:
            keep |= index.isNull()
        kept = SparkTable(self._engine, self._frame.where(keep), self.place)
        return kept, count, peak * math.sqrt(squares or 0.0)


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """Return the frame's columns as they reach Python."""
    return pa.schema([(field.name, _arrow_type(field.dataType)) for field in frame.schema])


def _arrow_type(kind: DataType) -> pa.DataType:
    """Null for what can't be a label or a value, so that unused columns may hold anything."""
    if isinstance(kind, StructType):
        return pa.struct([(field.name, _arrow_type(field.dataType)) for field in kind])
    if isinstance(kind, TimestampType):  # PySpark's versions differ in how they take the zone.
        return pa.timestamp("us", "UTC")
    try:
        return to_arrow_type(kind) if isinstance(kind, AtomicType) else pa.null()
    except TypeError:
        return pa.null()
