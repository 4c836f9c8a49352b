"""Integers that are mostly small, as few bytes. docs/formats.md describes the encoding."""

from __future__ import annotations

import bz2
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

_BEST_LEVEL = 11  # of Brotli


@dataclass(frozen=True)
class PackedIntegers:
    """Zigzag codes of `width` bytes, split into byte planes and compressed by Brotli."""

    data: bytes
    width: int

    @classmethod
    def of(cls, values: np.ndarray) -> PackedIntegers:
        planes = _byte_planes(values)
        codec = pa.Codec("brotli", _BEST_LEVEL)
        return cls(codec.compress(planes.ravel(), asbytes=True), len(planes))

    def unpack(self, count: int) -> np.ndarray:
        planes = pa.CompressedInputStream(pa.BufferReader(self.data), "brotli").read()
        octets = np.zeros((count, 8), np.uint8)
        octets[:, : self.width] = np.frombuffer(planes, np.uint8).reshape(self.width, count).T
        codes = octets.view("<i8").ravel()
        return (codes >> 1) ^ -(codes & 1)


def rough_size(values: np.ndarray) -> int:
    """Estimate the packed size by bzip2, which ranks arrays alike in a tenth of the time."""
    return len(bz2.compress(_byte_planes(values).tobytes()))


def _byte_planes(values: np.ndarray) -> np.ndarray:
    """Row k has byte k of each value's zigzag code: 0, 1, 2, 3 for 0, -1, 1, -2."""
    codes = ((values << 1) ^ (values >> 63)).astype("<i8", copy=False)
    width = np.min_scalar_type(int(codes.max())).itemsize
    return codes.view(np.uint8).reshape(-1, 8)[:, :width].T.copy()
