"""Row blocks as MLlib's distributed matrices."""

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.mllib.linalg import VectorUDT
from pyspark.mllib.linalg.distributed import IndexedRowMatrix, RowMatrix
from pyspark.sql import DataFrame
from pyspark.sql.types import LongType, StructField, StructType

from mach_spark.engine.base import Dataset
from mach_spark.engine.spark.frames import to_frame
from mach_spark.engine.spark.rdd import SparkDataset
from mach_spark.errors import cleaning_up
from mach_spark.tensor.unfolding import Rows, SparseRows

# Asked for over half of the vectors, computeSVD makes one job for the Gram matrix in place of
# one for each ARPACK product. Its dense solver is quick up to about this width.
_ONE_JOB_WIDTH = 400
_SPARSE, _DENSE = 0, 1


def indexed_row_matrix(rows: Dataset[Rows], shape: tuple[int, int]) -> IndexedRowMatrix:
    """The executors keep the rows, since a text input's temporary files end with the call."""
    assert isinstance(rows, SparkDataset)
    with rows.engine.job():
        return IndexedRowMatrix(_frame(rows).localCheckpoint(), *shape)  # type: ignore[arg-type]


def compute_svd(rows: Dataset[Rows], width: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to k leading singular values and right singular vectors."""
    assert isinstance(rows, SparkDataset)
    asked = width if width <= _ONE_JOB_WIDTH else k
    frame = _frame(rows).select("vector")
    if asked < width:
        frame.persist(StorageLevel.DISK_ONLY)
    try:
        with rows.engine.job():
            svd = RowMatrix(frame, numCols=width).computeSVD(asked, computeU=False, rCond=0.0)
            return svd.s.toArray()[:k], svd.V.toArray()[:, :k]
    finally:
        with cleaning_up("free cached rows"):
            frame.unpersist(blocking=True)


def _frame(rows: Dataset[Rows]) -> DataFrame:
    schema = StructType([StructField("index", LongType()), StructField("vector", VectorUDT())])
    return to_frame(rows, _vectors, schema)


def _vectors(rows: Rows) -> pa.Table:
    """Rows in the Arrow form of MLlib's vector type."""
    matrix = rows.matrix
    if isinstance(matrix, SparseRows):
        ordered = matrix.to_scipy().sorted_indices()
        (count, width), kind, starts = ordered.shape, _SPARSE, ordered.indptr.astype(np.int32)
        indices = pa.ListArray.from_arrays(starts, ordered.indices.astype(np.int32))
        values = pa.ListArray.from_arrays(starts, ordered.data)
    else:
        (count, width), kind = matrix.shape, _DENSE
        indices = pa.nulls(count, pa.list_(pa.int32()))
        values = pa.ListArray.from_arrays(
            np.arange(count + 1, dtype=np.int32) * width, matrix.ravel()
        )
    vectors = pa.StructArray.from_arrays(
        [np.full(count, kind, np.int8), np.full(count, width, np.int32), indices, values],
        ["type", "size", "indices", "values"],
    )
    numbers = np.zeros(count, np.int64) if rows.numbers is None else rows.numbers.astype(np.int64)
    return pa.table({"index": numbers, "vector": vectors})
