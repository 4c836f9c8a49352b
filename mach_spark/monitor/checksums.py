"""Checksums of a window's content, which tell a repeat from a correction.

Each is a sum of hashes of rows, so it depends on neither their order, the file's format nor the
engine.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.distributed.tensor import add_in_place
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.monitor.reading import ReadWindow
from mach_spark.storage.location import Location
from mach_spark.storage.output import published
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.geometry import stored_order
from mach_spark.tensor.kernels.hashing import scramble
from mach_spark.tensor.layout import Axis

_FILE = "_checksums.parquet"  # in a batch of scores
_PARTIAL_BUCKETS = 2  # that a window may have: its first and its last


@dataclass(frozen=True)
class Checksums:
    """For each step of a window that has data, a checksum of its cells and one of their values."""

    times: np.ndarray
    cells: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, window: ReadWindow) -> Checksums:
        """Hash a window's entries, or its rows where those say more."""
        assert window.tensor is not None
        source = window.source
        layout = source.layout
        time = layout.time_mode
        clock = layout.time_axis
        size = clock.size
        # A counter's rates depend on the model, and two halves of a bucket may have equal values.
        merged = window.loaded.duplicates or layout.last_readings or size <= _PARTIAL_BUCKETS
        hashes = [_label_hashes(axis, mode) for mode, axis in enumerate(layout.axes)]

        def zero() -> np.ndarray:
            return np.zeros((2, size), np.uint64)

        with window.tensor.engine.broadcast((hashes, clock)) as shared:

            def add_rows(total: np.ndarray, rows: TimedRows) -> None:
                _add_rows(total, rows, *shared(), time)

            def add_block(total: np.ndarray, block: Block) -> None:
                _add_block(total, block, shared()[0], time)

            if merged and source.rows_as_given is not None:
                sums = source.rows_as_given().fold(zero, add_rows, add_in_place)
            else:
                sums = window.tensor.blocks.fold(zero, add_block, add_in_place)
        filled = np.flatnonzero(sums[0])
        return cls(clock.at(filled), *sums[:, filled])

    @classmethod
    def read(cls, batch: Location) -> Checksums | None:
        """Return the checksums in a batch of scores, unless it has none that can be read."""
        try:
            data = published(batch).child(_FILE).read_bytes()
            file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
            return cls(*map(to_numpy, file.read().columns))
        except (OSError, ValueError):
            return None

    def write(self, directory: Location) -> None:
        """Add the checksums to a batch of scores that is being written."""
        table = table_of({"time": self.times, "cells": self.cells, "values": self.values})
        with directory.child(_FILE).create() as file:
            pq.write_table(table, file, use_dictionary=False, write_page_checksum=True)

    @property
    def fingerprint(self) -> str:
        """A name that only a window with the same content has."""
        content = self.cells.tobytes() + self.values.tobytes()
        return hashlib.blake2b(content, digest_size=16).hexdigest()

    def compare(self, earlier: Checksums) -> tuple[np.ndarray, np.ndarray]:
        """Return which steps had the same cells and values, and which only the same cells."""
        same_cells = np.isin(self.cells, earlier.cells)
        same_values = np.isin(self.values, earlier.values)
        return same_values, same_cells & ~same_values


def _label_hashes(axis: Axis, mode: int) -> np.ndarray:
    labels = axis.at()
    if labels.dtype == object:
        digests = (hashlib.blake2b(label.encode(), digest_size=8).digest() for label in labels)
        labels = np.frombuffer(b"".join(digests), np.uint64)
    elif labels.dtype.itemsize != 8:
        labels = labels.astype(np.float64)
    return _mixed(_mixed(labels.view(np.uint64).copy()) + np.uint64(mode + 1))


def _add_block(sums: np.ndarray, block: Block, hashes: list[np.ndarray], time: int) -> None:
    if not isinstance(block, DenseBlock) or block.weights is not None:
        _add_entries(sums, block.entries(), 0, hashes, time)
        return
    order = stored_order(block.values)
    cells = _mixed(
        np.asarray(sum(block.look_up(table).transpose(order) for table in np.ix_(*hashes)))
    )
    others = tuple(axis for axis, mode in enumerate(order) if mode != time)
    sums[0, block.slices[time]] += cells.sum(axis=others)
    sums[1, block.slices[time]] += _with_values(cells, block.values.transpose(order)).sum(
        axis=others
    )


def _add_rows(
    sums: np.ndarray, rows: TimedRows, hashes: list[np.ndarray], clock: Axis, time: int
) -> None:
    """Hash each row with how far into its bucket it lies. One at the start hashes like an entry."""
    block, times = rows.entries(rows.times.min())
    starts = clock.at(block.index[time])
    offsets = times - (starts.view(np.int64) if clock.is_time else starts)
    _add_entries(sums, block, offsets.astype(np.int64).view(np.uint64), hashes, time)


def _add_entries(
    sums: np.ndarray, block: Block, offsets: np.ndarray | int, hashes: list[np.ndarray], time: int
) -> None:
    entries = block.entries()
    of_labels = (table[index] for table, index in zip(hashes, entries.index, strict=True))
    cells = _mixed(np.asarray(sum(of_labels, offsets)))
    np.add.at(sums[0], entries.index[time], cells)
    np.add.at(sums[1], entries.index[time], _with_values(cells, entries.values))


def _with_values(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Turn the hashes of cells into those of the cells with their values, in place."""
    cells ^= values.astype(np.float64, copy=False).view(np.uint64)
    return _mixed(cells)


def _mixed(words: np.ndarray) -> np.ndarray:
    """Return scrambled words. They take the place of the given ones, if those are in C order."""
    words = np.ascontiguousarray(words)
    scramble(words.reshape(-1))
    return words
