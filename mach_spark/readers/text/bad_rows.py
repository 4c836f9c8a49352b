"""Stop at the first malformed row, or count them all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mach_spark.errors import InputError
from mach_spark.readers.skipping import (
    MOST_FOLLOWED,
    Complaint,
    explained,
    only_in_bad_rows,
    warn_of_lost,
    way_out,
)
from mach_spark.readers.text.rows import TextBatch

_MOST_SHOWN = 3


@dataclass(frozen=True)
class FieldFault:
    """The rows of a batch in which one column is wrong in one way."""

    rows: np.ndarray
    column: str
    text: pa.Array
    complaint: Complaint

    def describe(self, row: int) -> tuple[str, bool]:
        if not (value := str(self.text[row].as_py()).strip()):
            return f", column {self.column!r}: the field is empty", True
        complaint, harmless = explained(self.complaint, pa.array([value]))
        return f", column {self.column!r}: {value[:80]!r} {complaint}", harmless


class BadRows:
    def __init__(self, policy: str) -> None:
        self._skip = policy == "skip"
        self._labels: dict[str, set[str]] = {}  # of the rows skipped
        self._rows = 0
        self.count = 0
        # The first few, each with its place.
        self.examples: list[str] = []

    def good_rows(
        self, name: str, batch: TextBatch, faults: list[FieldFault], labels: Mapping[str, pa.Array]
    ) -> np.ndarray:
        """Which rows of the batch are good. Raises if one isn't and none may be skipped.

        `labels` are the batch's columns of modes, but those of times.
        """
        bad = np.zeros(len(batch.lines), bool)
        for fault in faults:
            bad |= fault.rows
        count = int(bad.sum()) + len(batch.broken)
        self._rows += len(bad) + len(batch.broken)
        if not count:
            return ~bad
        reasons = {line: (f": {reason}", True) for line, reason in batch.broken.items()}
        for row in np.flatnonzero(bad)[:_MOST_SHOWN].tolist():
            first = next(fault for fault in faults if fault.rows[row])
            reasons[int(batch.lines[row])] = first.describe(row)
        for line in sorted(reasons)[: _MOST_SHOWN - len(self.examples)]:
            reason, harmless = reasons[line]
            if not self._skip:
                lost = only_in_bad_rows(labels, bad, batch.broken_labels)
                advice = way_out(count, self._rows, lost, harmless=harmless)
                raise InputError(f"{name}, line {line}{reason}; {advice}")
            self.examples.append(f"{name}, line {line}{reason}")
        self.count += count
        for column, own in labels.items():
            if len(seen := self._labels.setdefault(column, set())) < MOST_FOLLOWED:
                seen.update(pc.unique(own.filter(pa.array(bad)))[:MOST_FOLLOWED].to_pylist())
                seen.update(batch.broken_labels.get(column, ()))
        return ~bad

    def notes(self, written: Sequence[Path]) -> list[str]:
        """Warnings for the labels that no file `written` has, and the first rows skipped."""
        notes = []
        for column, labels in self._labels.items():
            lost = pa.array(labels - {""}, pa.string())
            for path in written:
                with pq.ParquetFile(path) as file:
                    for batch in file.iter_batches(columns=[column]) if len(lost) else ():
                        if batch.num_columns:
                            lost = lost.filter(pc.invert(pc.is_in(lost, pc.unique(batch[0]))))
            notes += warn_of_lost(column, lost.to_pylist())
        plain = (InputError(example).for_command_line for example in self.examples)
        return [*notes, *(f"skipped {example}" for example in plain)]
