"""The record of how a model came about."""

from __future__ import annotations

from dataclasses import dataclass

from mach_spark.models.held_out import HeldOut
from mach_spark.storage.stored_format import Header, from_record, to_record

# The keys of `fit` in model.json, and of `decompose --json`. They are a format, and must stay.
# Release 0.1.0 refuses any other key there, so later fields are stored beside `fit`.
_KEYS = (
    "method", "p", "seed", "engine", "missing", "entries", "sampled", "scans", "norm", "accuracy",
    "estimated", "interval", "converged", "absent", "duplicates", "skipped", "setup_scans",
    "updates", "seconds", "notes",
)  # fmt: skip
_LATER_KEYS = (
    "max_error", "penalty", "offsets", "core_consistency", "largest_error",
    "largest_error_is_bound", "input_bytes",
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
    penalty: float | None = None  # of a fit with gaps, given or chosen
    offsets: bool = False  # whether some of its components are offsets of one mode each
    held_out: HeldOut | None = None
    core_consistency: float | None = None  # of a CP model, up to 100
    # Of a quantized model:
    largest_error: float | None = None  # of any cell that counts, in the data's units
    largest_error_is_bound: bool = False  # if the absent cells were too many to search
    input_bytes: int | None = None  # of the files that were read

    @property
    def prior_weight(self) -> float:
        """The penalty, or 1 for a fit that has none on record."""
        return 1.0 if self.penalty is None else self.penalty

    def to_json(self) -> Header:
        return to_record(self, _KEYS)

    def later_fields(self) -> Header:
        """The fields that are stored beside `fit`."""
        held_out = None if self.held_out is None else self.held_out.to_json()
        return to_record(self, _LATER_KEYS) | {"held_out": held_out}

    @classmethod
    def from_json(cls, header: Header) -> Fit:
        """Read the record from the whole header of a model."""
        later = {key: header[key] for key in _LATER_KEYS if key in header}
        held_out = HeldOut.from_json(header.get("held_out"))
        return from_record(cls, header["fit"], _KEYS, **later, held_out=held_out)
