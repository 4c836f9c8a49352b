"""A tensor to decompose, and ways to compare what comes out."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def write_tensor(directory, *, seed=0, shape=(30, 20, 90), files=3):
    """Rank 3 in every mode plus noise, with a third of the cells absent, in several files."""
    random = np.random.default_rng(seed)
    factors = [random.normal(size=(length, 3)) for length in shape]
    dense = np.einsum("r,ir,jr,kr->ijk", [9, 5, 2], *factors) + random.normal(size=shape)
    cells = np.argwhere(random.random(shape) < 2 / 3)
    directory.mkdir(parents=True, exist_ok=True)
    for number, part in enumerate(np.array_split(cells, files)):
        columns = {f"i{mode}": index for mode, index in enumerate(part.T, 1)}
        table = pa.table(columns | {"value": dense[tuple(part.T)]})
        pq.write_table(table, directory / f"part-{number}.parquet")
    return directory


def assert_same_model(model, expected, *, tolerance=1e-6):
    assert model.fit.sampled == expected.fit.sampled
    np.testing.assert_allclose(model.accuracy, expected.accuracy, atol=tolerance)
    scale = np.abs(expected.core).max()
    np.testing.assert_allclose(model.core, expected.core, atol=tolerance * scale)
    for factor, other in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(factor, other, atol=tolerance)


def contents(directory):
    """The bytes of every file under a directory."""
    files = (path for path in directory.rglob("*") if path.is_file())
    return {path.relative_to(directory): path.read_bytes() for path in files}
