"""A projection at high ranks is far wider than it is tall."""

import numpy as np

from mach_spark.distributed.matrix import DriverMatrix
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime


def test_its_singular_vectors_are_found_without_its_gram_matrix(monkeypatch):
    monkeypatch.setattr(DriverMatrix, "gram", None)
    array = np.random.default_rng(0).standard_normal((5, 2000))
    with start_runtime(RunOptions()) as runtime:
        values, vectors = DriverMatrix(runtime.engine, array).right_singular(3)
    np.testing.assert_allclose(values**2, np.linalg.eigvalsh(array @ array.T)[:1:-1])
    np.testing.assert_allclose(array.T @ (array @ vectors), vectors * values**2, atol=1e-9)
