"""The record of how a model came about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mach_spark.storage.stored_format import Header, from_record, to_record

# The keys of `fit` in model.json, and of `decompose --json`. They are a format, and must stay.
# Release 0.1.0 refuses any other key there, so later fields are stored beside `fit`.
_KEYS = (
    "method", "p", "seed", "engine", "missing", "entries", "sampled", "scans", "norm", "accuracy",
    "estimated", "interval", "converged", "absent", "duplicates", "skipped", "setup_scans",
    "updates", "seconds", "notes",
)  # fmt: skip


@dataclass(frozen=True)
class Fit:
    """How a model came about. `interval` is set when `accuracy` is an estimate from a sample."""

    method: str
    p: float
    seed: int
    engine: str
    missing: str
    entries: int
    sampled: int
    scans: int
    norm: float
    accuracy: float
    estimated: bool = False
    interval: tuple[float, float] | None = None
    converged: bool = True
    absent: int = 0  # null or NaN values
    duplicates: int = 0  # rows merged into another
    skipped: int = 0  # malformed rows
    setup_scans: int = 0  # for labels, shape, merging and scaling
    updates: int = 0
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
    max_error: float | None = None  # that the fit was asked to reach

    def to_json(self) -> Header:
        return to_record(self, _KEYS)

    @classmethod
    def from_json(cls, record: Header, **beside: Any) -> Fit:
        return from_record(cls, record, _KEYS, **beside)
