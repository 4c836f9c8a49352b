"""Stop at the first malformed row, or count them all."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.text.rows import TextBatch

_MOST_SHOWN = 3


@dataclass(frozen=True)
class FieldFault:
    """The rows of a batch in which one column is wrong in one way."""

    rows: np.ndarray
    column: str
    text: pa.Array
    # Completes a sentence that starts with the field's text.
    complaint: str

    def describe(self, row: int) -> str:
        value = self.text[row].as_py().strip()
        what = f"{value[:80]!r} {self.complaint}" if value else "the field is empty"
        return f", column {self.column!r}: {what}"


class BadRows:
    def __init__(self, policy: str) -> None:
        self._skip = policy == "skip"
        self.count = 0
        # The first few, each with its place.
        self.examples: list[str] = []

    def good_rows(self, name: str, batch: TextBatch, faults: list[FieldFault]) -> np.ndarray:
        """Which rows of the batch are good. Raises if one isn't and none may be skipped."""
        bad = np.zeros(len(batch.lines), bool)
        for fault in faults:
            bad |= fault.rows
        reasons = {line: f": {reason}" for line, reason in batch.broken.items()}
        for row in np.flatnonzero(bad)[:_MOST_SHOWN].tolist():
            first = next(fault for fault in faults if fault.rows[row])
            reasons[int(batch.lines[row])] = first.describe(row)
        for line in sorted(reasons)[: _MOST_SHOWN - len(self.examples)]:
            message = f"{name}, line {line}{reasons[line]}"
            if not self._skip:
                raise InputError(f"{message}; correct the row, or pass `--bad-rows skip`")
            self.examples.append(message)
        self.count += int(bad.sum()) + len(batch.broken)
        return ~bad
