"""The record of how a model with gaps did on cells that were kept from it."""

from __future__ import annotations

from dataclasses import dataclass

from mach_spark.storage.stored_format import Header, from_record, to_record

# The keys of `held_out` in model.json and in `--json`. They are a format, and must stay.
_KEYS = (
    "cells",
    "along",
    "accuracy",
    "rmse",
    "rmse_range",
    "fitted_rmse",
    "mean_rmse",
    "mean_over",
)


@dataclass(frozen=True)
class HeldOut:
    """Errors on present cells that were hidden from a trial fit. RMSEs are in the data's units."""

    cells: int
    along: tuple[str, ...]  # the modes that the gaps, and so the hidden cells, extend along
    accuracy: float
    rmse: float
    rmse_range: tuple[float, float]  # the least and the greatest of any one fold
    fitted_rmse: float  # of the final model, on all present cells
    mean_rmse: float  # of the best simple mean, on the hidden cells
    mean_over: tuple[str, ...]  # the modes that this mean is taken over

    @property
    def mean_name(self) -> str:
        return f"the mean over {' and '.join(self.mean_over)}"

    def to_json(self) -> Header:
        return to_record(self, _KEYS)

    @classmethod
    def from_json(cls, record: Header | None) -> HeldOut | None:
        return None if record is None else from_record(cls, record, _KEYS)
