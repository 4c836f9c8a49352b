"""Instructions that LLVM does not find by itself, as Python. `intrinsics` emits them.

A vector is a few numbers in registers. It takes + and *, also with a scalar on the left.
"""

from typing import Any

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import helper


def load(array: np.ndarray, at: Any, lanes: int) -> np.ndarray:
    """A vector. `lanes` must be a constant."""
    return array.reshape(-1)[at : at + lanes].copy()


def store(array: np.ndarray, at: Any, vector: np.ndarray) -> None:
    array.reshape(-1)[at : at + len(vector)] = vector


def larger(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Lane by lane. Where either is NaN, the right one."""
    return np.where(left > right, left, right)


def prefetch(array: np.ndarray, at: Any) -> None:
    """Ask for the cache line of array.flat[at], which need not exist."""


def lowest_bit(word: np.uint64) -> int:
    """The place of the lowest bit that is set."""
    return (int(word) & -int(word)).bit_length() - 1


@helper
def put_scaled(
    out: np.ndarray, to: int, weight: float, x: np.ndarray, at: int, n: int, add: bool
) -> None:
    """out.flat[to : to + n] = weight * x.flat[at : at + n], or += with `add`.

    LLVM's own vector loops only pay on far longer rows than a factor has.
    """
    j = 0
    while j + 8 <= n:
        _put(out, to + j, weight * load(x, at + j, 8), load(out, to + j, 8), add)
        j += 8
    if n & 4:
        _put(out, to + j, weight * load(x, at + j, 4), load(out, to + j, 4), add)
        j += 4
    if n & 2:
        _put(out, to + j, weight * load(x, at + j, 2), load(out, to + j, 2), add)
        j += 2
    if n & 1:
        _put(out, to + j, weight * load(x, at + j, 1), load(out, to + j, 1), add)


@helper
def _put(out: np.ndarray, to: int, term: np.ndarray, old: np.ndarray, add: bool) -> None:
    store(out, to, old + term if add else term)
