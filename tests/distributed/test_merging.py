"""Rows in no order, of a tensor that is larger than the memory budget."""

from contextlib import closing

import numpy as np
import pytest

from mach_spark.distributed.merging import UnmergedBlocks, scan_and_merge
from mach_spark.distributed.scan import ScanOptions
from mach_spark.engine.local import LocalEngine
from mach_spark.engine.spark.rdd import SparkEngine
from mach_spark.tensor.blocks import SparseBlock
from tests.tensor.strategies import summed

SHAPE, BATCHES = (300, 20, 10), 40


@pytest.mark.parametrize("spread", ["all over", "day by day", "the later half"])
def test_only_scattered_rows_cut_the_first_scan_short_and_none_is_lost(spread):
    rng = np.random.default_rng(0)
    index = rng.integers(0, SHAPE, (120_000, 3), np.int32).T
    ordered = {"all over": 0, "day by day": 120_000, "the later half": 60_000}[spread]
    index[:, :ordered] = index[:, index[0, :ordered].argsort()]
    values, reads = rng.normal(size=index.shape[1]), []
    expected = np.zeros(SHAPE)
    np.add.at(expected, tuple(index), values)

    def read(rows):
        reads.append(rows)
        return SparseBlock(index[:, rows], values[rows], distinct=False)

    engine = LocalEngine(1 << 19)
    blocks = engine.distribute(np.split(np.arange(len(values)), BATCHES)).map(read)
    found = scan_and_merge(
        engine, UnmergedBlocks(blocks, SHAPE, len(values)), ScanOptions(keep="nothing")
    )

    assert len(reads) - BATCHES == {"all over": 2, "day by day": 40, "the later half": 21}[spread]
    assert (found.summary.rows, found.summary.entries) == (len(values), np.count_nonzero(expected))
    np.testing.assert_allclose(summed(found.tensor.blocks.collect(), SHAPE), expected, atol=1e-12)


@pytest.mark.spark
@pytest.mark.parametrize("keep", ["memory", "all"])
def test_spark_tasks_that_give_up_early_lose_no_row(spark, keep):
    rng = np.random.default_rng(0)
    index, values = rng.integers(0, SHAPE, (60_000, 3), np.int32).T, rng.normal(size=60_000)
    rows = SparseBlock(index, values, distinct=False)
    parts = [rows.at(own) for own in np.split(np.arange(rows.count), BATCHES)]
    with closing(SparkEngine(spark)) as engine:
        read = UnmergedBlocks(engine.distribute(parts), SHAPE, rows.count)
        found = scan_and_merge(engine, read, ScanOptions(keep=keep))
        merged = summed(found.tensor.blocks.collect(), SHAPE)
    assert found.summary.rows == rows.count
    np.testing.assert_allclose(merged, summed([rows], SHAPE), atol=1e-12)
