"""One run of a peer, from Parquet files to a saved model: peers SETTING INPUT RANKS OUTPUT.

Row groups are decoded on all cores and written straight into the array that the peer wants.
"""

import json
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

Model = tuple[np.ndarray, list[np.ndarray]]


def files_of(path: Path) -> list[Path]:
    return [path] if path.is_file() else sorted(path.glob("*.parquet"))


def each_row_group(path: Path, use: Callable[[list[np.ndarray]], object]) -> list[object]:
    def read(place: tuple[Path, int]) -> object:
        file = pq.ParquetFile(place[0], pre_buffer=False)  # faster on a local disk
        table = file.read_row_group(place[1], use_threads=False)
        # DLPack spares the import of pandas that `to_numpy` makes.
        return use([np.from_dlpack(column.chunk(0)) for column in table.columns])

    groups = [(f, g) for f in files_of(path) for g in range(pq.read_metadata(f).num_row_groups)]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return list(pool.map(read, groups))


def shape_of(path: Path) -> list[int]:
    footers = [pq.read_metadata(file) for file in files_of(path)]
    groups = [footer.row_group(g) for footer in footers for g in range(footer.num_row_groups)]
    modes = range(groups[0].num_columns - 1)
    return [1 + max(group.column(mode).statistics.max for group in groups) for mode in modes]


def load(path: Path, order: str = "C") -> np.ndarray:
    array = np.zeros(shape_of(path), order=order)
    flat, steps = array.reshape(-1, order=order), [s // array.itemsize for s in array.strides]

    def fill(columns: list[np.ndarray]) -> None:
        flat[sum(map(np.multiply, columns[:-1], steps))] = columns[-1]

    each_row_group(path, fill)
    return array


def with_tensorly(path: Path, ranks: list[int], **options: object) -> tuple[Model, float]:
    from tensorly.decomposition import tucker

    x = load(path)
    return tuple(tucker(x, ranks, random_state=0, **options)), np.linalg.norm(x)


def with_pyttb(path: Path, ranks: list[int], method: str) -> tuple[Model, float]:
    import pyttb

    np.random.seed(0)
    if method == "sparse":
        *index, values = map(np.concatenate, zip(*each_row_group(path, list), strict=True))
        x = pyttb.sptensor(np.column_stack(index), values[:, None], shape_of(path), copy=False)
    else:
        x = pyttb.tensor(load(path, "F"), copy=False)
    if method == "hosvd":
        found = pyttb.hosvd(x, 0, verbosity=0, ranks=ranks)
    else:
        found = pyttb.tucker_als(x, ranks, printitn=0)[0]
    assert list(found.core.shape) == ranks
    return (found.core.double(), found.factor_matrices), x.norm()


SETTINGS = {
    "TensorLy, defaults": with_tensorly,
    "TensorLy, random start": partial(with_tensorly, init="random"),
    "TensorLy, randomized SVD": partial(with_tensorly, svd="randomized_svd"),
    "pyttb, tucker_als": partial(with_pyttb, method="als"),
    "pyttb, hosvd": partial(with_pyttb, method="hosvd"),
    "pyttb, sparse tucker_als": partial(with_pyttb, method="sparse"),
}
FLOOR = "PyArrow only decodes the files"
SPARK_FLOOR = "A Spark job that sums the columns"
SPARK_MOMENTS = "A Spark job that takes each series' mean and deviation"


def spark_job(path: Path, setting: str) -> None:
    from pyspark.sql import SparkSession, functions

    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    frame = builder.config("spark.driver.host", "127.0.0.1").getOrCreate().read.parquet(str(path))
    if setting == SPARK_FLOOR:
        frame.agg(*map(functions.sum, frame.columns)).collect()
    else:
        moments = functions.mean("value"), functions.stddev_pop("value")
        frame.groupBy("host", "metric").agg(*moments).collect()


def main(setting: str, path: str, ranks: str, output: str) -> None:
    if setting == FLOOR:
        each_row_group(Path(path), len)
    elif setting in (SPARK_FLOOR, SPARK_MOMENTS):
        spark_job(Path(path), setting)
    else:
        (core, factors), norm = SETTINGS[setting](Path(path), [*map(int, ranks.split(","))])
        np.savez(output, core, *factors)
        lost = max(0.0, 1 - (np.linalg.norm(core) / norm) ** 2)
        print(json.dumps({"accuracy": 1 - lost**0.5}))


if __name__ == "__main__":
    main(*sys.argv[1:])
