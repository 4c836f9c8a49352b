"""What Spark sends to the driver."""

from contextlib import closing, nullcontext
from dataclasses import replace

import numpy as np
import pytest

from mach_spark.distributed.matrix import RowMatrix
from mach_spark.engine.spark.rdd import SparkEngine
from mach_spark.readers.spark_table import SparkTable
from mach_spark.tensor.unfolding import Rows

pytestmark = pytest.mark.spark


def test_one_large_partition_of_a_product_comes_in_results_below_the_limit(spark, monkeypatch):
    random, limit, sizes = np.random.default_rng(0), 200_000, []
    array, weights = random.normal(size=(6000, 3)), random.normal(size=(3, 5))
    run_job = spark.sparkContext.runJob

    def measured(*arguments):
        result = run_job(*arguments)
        sizes.append(sum(numbers.nbytes + part.nbytes for _, (numbers, part) in result))
        return result

    monkeypatch.setattr(spark.sparkContext, "runJob", measured)
    with closing(SparkEngine(spark)) as engine:
        engine.budget = replace(engine.budget, result=limit)
        rows = engine.distribute([Rows(np.arange(len(array)), array)])
        product = RowMatrix(engine, array.shape, lambda: nullcontext(rows)).times(weights)
    np.testing.assert_allclose(product, array @ weights)
    assert max(sizes) < limit < product.nbytes


def test_the_head_of_a_data_frame_has_its_struct_fields_as_columns(spark):
    frame = spark.range(9).selectExpr("named_struct('a.b', id, 'c', array(1)) s", "id * 2 value")
    with closing(SparkEngine(spark)) as engine:
        head = SparkTable(engine, frame, "the DataFrame").head(2)
    assert head.to_pydict() == {"s.a.b": [0, 1], "value": [0, 2]}
