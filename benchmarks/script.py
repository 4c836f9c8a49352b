"""What a skilled user would write for one long table: script SOLVER INPUT RANKS OUTPUT.

The table has the columns host, metric, time and value, and at most one row for each cell. Threads
decode its row groups, with labels as dictionaries, and write them into one dense array. Each series
is standardized in place. The script checks nothing, and needs the whole array in memory.
"""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers import Model, files_of

LABELS = ["host", "metric"]
BUCKET = 300 * 10**6  # microseconds
FLOOR = "PyArrow only decodes the table"


def opened(path: Path) -> pq.ParquetFile:
    return pq.ParquetFile(path, read_dictionary=LABELS, pre_buffer=False)


def decode(place: tuple[Path, int]) -> list[pa.Array]:
    table = opened(place[0]).read_row_group(place[1], [*LABELS, "time", "value"], use_threads=False)
    return [column.chunk(0) for column in table.columns]


def glance(place: tuple[Path, int]) -> tuple[list[str], list[str], tuple[int, int]]:
    """A row group's labels from its dictionary pages, and its span of time from the footer."""
    file = opened(place[0])
    first = next(file.iter_batches(1, [place[1]], LABELS, use_threads=False))
    times = file.metadata.row_group(place[1]).column(file.schema.names.index("time")).statistics
    return *(first[name].dictionary.to_pylist() for name in LABELS), (times.min_raw, times.max_raw)


def load(groups: list[tuple[Path, int]], pool: ThreadPoolExecutor) -> np.ndarray:
    *seen, spans = zip(*pool.map(glance, groups), strict=True)
    labels = [sorted(set().union(*own)) for own in seen]
    first, last = np.min(spans) // BUCKET, np.max(spans) // BUCKET
    array = np.empty((*map(len, labels), last - first + 1))
    flat, steps = array.reshape(-1), [stride // array.itemsize for stride in array.strides]
    list(pool.map(lambda host: host.fill(np.nan), array))

    def fill(place: tuple[Path, int]) -> None:
        *columns, time, value = decode(place)
        cells = np.from_dlpack(time.view(pa.int64())) // BUCKET
        for mode, column in enumerate(columns):
            offsets = np.searchsorted(labels[mode], column.dictionary.to_pylist()) * steps[mode]
            cells += (offsets - first * mode).take(np.from_dlpack(column.indices))
        flat[cells] = np.from_dlpack(value)

    list(pool.map(fill, groups))
    list(pool.map(standardize, array))
    return array


def standardize(series: np.ndarray) -> None:
    """One host's, which fit in the processor's cache. Absent cells become the mean."""
    absent = np.isnan(series)
    counts = series.shape[1] - absent.sum(axis=1, keepdims=True) if absent.any() else None
    if counts is None:
        series -= series.mean(axis=1, keepdims=True)
    else:
        series -= np.nansum(series, axis=1, keepdims=True) / np.maximum(counts, 1)
        series[absent] = 0
    squares = np.einsum("mt,mt->m", series, series)[:, None]
    variance = squares / (series.shape[1] if counts is None else np.maximum(counts, 1))
    series /= np.sqrt(np.where(variance > 0, variance, 1))


def leading(gram: np.ndarray, rank: int) -> np.ndarray:
    return np.linalg.eigh(gram)[1][:, : -rank - 1 : -1].copy()


def left_vectors(matrix: np.ndarray, rank: int) -> np.ndarray:
    """By the smaller Gram matrix."""
    if len(matrix) <= matrix.shape[1]:
        return leading(matrix @ matrix.T, rank)
    return np.linalg.qr(matrix @ leading(matrix.T @ matrix, rank))[0]


def with_numpy(x: np.ndarray, ranks: list[int]) -> Model:
    """ST-HOSVD from the shortest mode on, and two HOOI sweeps that share their largest product."""
    (hosts, metrics, steps), (r1, r2, r3) = x.shape, ranks
    b = leading((x @ x.transpose(0, 2, 1)).sum(axis=0), r2)
    y = (b.T @ x).reshape(hosts, -1)
    c = left_vectors((left_vectors(y, r1).T @ y).reshape(-1, steps).T, r3)
    for _ in range(2):
        y = (x.reshape(-1, steps) @ c).reshape(hosts, metrics, r3)
        a = left_vectors((b.T @ y).reshape(hosts, -1), r1)
        b = left_vectors(np.einsum("hmr,hs->msr", y, a, optimize=True).reshape(metrics, -1), r2)
        y = (b.T @ (a.T @ x.reshape(hosts, -1)).reshape(r1, metrics, steps)).reshape(-1, steps)
        c = left_vectors(y.T, r3)
    return (y @ c).reshape(ranks), [a, b, c]


def with_tensorly(x: np.ndarray, ranks: list[int]) -> Model:
    from tensorly.decomposition import tucker

    return tuple(tucker(x, ranks, init="random", random_state=0))


SOLVERS = {"NumPy script": with_numpy, "The script with TensorLy, random start": with_tensorly}


def main(solver: str, path: str, ranks: str, output: str) -> None:
    files = files_of(Path(path))
    groups = [(f, g) for f in files for g in range(pq.read_metadata(f).num_row_groups)]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        if solver == FLOOR:
            list(pool.map(lambda group: len(decode(group)), groups))
            return
        x = load(groups, pool)
    core, factors = SOLVERS[solver](x, [*map(int, ranks.split(","))])
    np.savez(output, core, *factors)
    lost = max(0.0, 1 - (np.linalg.norm(core) / np.linalg.norm(x)) ** 2)
    print(json.dumps({"accuracy": 1 - lost**0.5}))


if __name__ == "__main__":
    main(*sys.argv[1:])
