"""`--quantize` against SZ3 and ZFP, at the same relative error in the Frobenius norm."""

import io
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import h5py
import hdf5plugin
import numpy as np
import zfpy
from tensorly import datasets

import mach_spark
from benchmarks.cases import CASES
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

ERRORS = {
    "NYC taxi": (0.3, 0.2, 0.1, 0.02),
    "Abilene": (0.2, 0.1, 0.02, 0.001),
    "Indian Pines": (0.05, 0.02, 0.01, 0.001),
    "Kinetic": (0.05, 0.02, 0.005),
}
_BISECTIONS = 12
_ZFP_BLOCK_BITS = 16
_CLEARLY_LESS = 0.98

Codec = Callable[[np.ndarray, float], tuple[int, np.ndarray]]  # to the bytes and the values back


@dataclass(frozen=True)
class Result:
    nbytes: int
    error: float
    largest: float
    seconds: float  # to compress once and read back; a peer's tuning is not counted


@dataclass(frozen=True)
class Knob:
    """A codec with one number, whose error grows as that goes from `fine` to `coarse`."""

    codec: Codec
    fine: float
    coarse: float


def compression(bench: Bench) -> None:
    """Our whole directory against the peers' bare streams, each at its best setting."""
    header = ["Data", "Error", "Ranks", "kB", "SZ3 kB", "ZFP kB", "Of SZ3's"]
    header += ["Worst cell: ours / SZ3 / ZFP", "Seconds"]
    print_table(header, (row for name in ERRORS for row in _rows(bench, name)))


def _rows(bench: Bench, name: str) -> Iterator[list[str]]:
    x = _load(bench, name)
    for error in ERRORS[name]:
        ours, ranks = _ours(bench, x, error)
        results = [ours, _best(x, error, _sz3_knobs(x)), _best(x, error, _zfp_knobs(x))]
        assert all(result.error <= error for result in results)
        yield [
            name,
            f"{error:g}",
            ",".join(map(str, ranks)),
            *(f"{result.nbytes / 1000:,.1f}" for result in results),
            f"{ours.nbytes / results[1].nbytes:.2f}",
            " / ".join(_rounded(result.largest) for result in results),
            " / ".join(f"{result.seconds:.2f}" for result in results),
        ]


def _rounded(value: float) -> str:
    """Two digits, in millions from there on."""
    if value >= 1e6:
        return f"{_rounded(value / 1e6)}M"
    return f"{float(f'{value:.2g}'):,g}"


def _load(bench: Bench, name: str) -> np.ndarray:
    if name in CASES:
        return np.ascontiguousarray(CASES[name].array(bench.data))
    load = datasets.load_indian_pines if name == "Indian Pines" else datasets.load_kinetic
    return np.ascontiguousarray(load().tensor, float)


def _result(x: np.ndarray, values: np.ndarray, nbytes: int, seconds: float) -> Result:
    errors = values - x
    error = float(np.linalg.norm(errors) / np.linalg.norm(x))
    return Result(nbytes, error, float(np.abs(errors).max()), seconds)


def _ours(bench: Bench, x: np.ndarray, error: float) -> tuple[Result, tuple[int, ...]]:
    seconds = []
    for _ in range(bench.repeats):
        with bench.scratch() as output:
            began = time.perf_counter()
            mach_spark.decompose(x, max_error=error, quantize=True, output=output)
            model = mach_spark.load(output)
            values = model.reconstruct()
            seconds.append(time.perf_counter() - began)
            nbytes = sum(file.stat().st_size for file in output.iterdir())
    return _result(x, values, nbytes, statistics.median(seconds)), model.ranks


def _best(x: np.ndarray, error: float, knobs: list[Knob]) -> Result:
    """Tune each knob on the best arrangement of the array, and return the smallest result.

    The arrangements are compared at the number that the first knob needs for the array as it is.
    """
    first = knobs[0]
    number = _tuned(x.astype(np.float32), x, error, first)[1]
    sizes = []
    for arranged, dtype in itertools.product(_arrangements(x), (np.float32, np.float64)):
        nbytes, values = first.codec(arranged.astype(dtype), number)
        found = _result(arranged, values, nbytes, 0.0)
        sizes.append((nbytes, found.error, arranged, dtype))
    # The arrangements differ in their errors too, so all that no other beats in both are tuned.
    results = []
    least_error = math.inf
    for _, found_error, arranged, dtype in sorted(sizes, key=lambda size: size[:2]):
        if found_error < _CLEARLY_LESS * least_error:
            least_error = found_error
            given = arranged.astype(dtype)
            results += [_tuned(given, arranged, error, knob)[0] for knob in knobs]
    kept = [result for result in results if result.error <= error]
    return min(kept, key=lambda result: result.nbytes)


def _arrangements(x: np.ndarray) -> Iterator[np.ndarray]:
    """Every order of the axes; and for each axis, the matrix of its fibres and their one row."""
    for order in itertools.permutations(range(x.ndim)):
        yield np.ascontiguousarray(x.transpose(order))
    for axis, length in enumerate(x.shape):
        fibres = np.ascontiguousarray(np.moveaxis(x, axis, -1).reshape(-1, length))
        yield fibres
        yield fibres.ravel()


def _tuned(given: np.ndarray, x: np.ndarray, error: float, knob: Knob) -> tuple[Result, float]:
    """Bisect for the coarsest number that keeps the error, on a logarithmic scale."""
    fine = knob.fine
    coarse = knob.coarse
    for _ in range(_BISECTIONS):
        middle = math.sqrt(fine * coarse)
        nbytes, values = knob.codec(given, middle)
        if _result(x, values, nbytes, 0.0).error <= error:
            fine = middle
        else:
            coarse = middle
    began = time.perf_counter()
    nbytes, values = knob.codec(given, fine)
    return _result(x, values, nbytes, time.perf_counter() - began), fine


def _sz3_knobs(x: np.ndarray) -> list[Knob]:
    """SZ3's other modes only work out an absolute bound from their number."""
    rms = math.sqrt(np.mean(np.square(x)))
    return [Knob(_sz3, 1e-4 * rms, 100 * rms)]


def _sz3(x: np.ndarray, bound: float) -> tuple[int, np.ndarray]:
    """As one chunk, and without the bytes of HDF5 itself."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.create_dataset("x", data=x, chunks=x.shape, compression=hdf5plugin.SZ3(absolute=bound))
    with h5py.File(buffer, "r") as file:
        return file["x"].id.get_storage_size(), file["x"][...]


def _zfp_knobs(x: np.ndarray) -> list[Knob]:
    """Fixed accuracy, precision and rate. Only the last moves in small steps."""
    rms = math.sqrt(np.mean(np.square(x)))
    return [
        Knob(lambda x, number: _zfp(x, tolerance=number), 1e-4 * rms, 1e4 * rms),
        Knob(lambda x, number: _zfp(x, precision=round(1 / number)), 1 / 32, 1),
        Knob(_zfp_at_rate, 1 / 32, 16),
    ]


def _zfp_at_rate(x: np.ndarray, values_per_bit: float) -> tuple[int, np.ndarray]:
    """A block of four values in each dimension needs room for its exponent at least."""
    return _zfp(x, rate=max(1 / values_per_bit, _ZFP_BLOCK_BITS / 4**x.ndim))


def _zfp(x: np.ndarray, **mode: float) -> tuple[int, np.ndarray]:
    stream = zfpy.compress_numpy(x, **mode)
    return len(stream), zfpy.decompress_numpy(stream)
