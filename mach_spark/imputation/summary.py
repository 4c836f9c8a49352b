"""What an imputation has done."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from mach_spark import words
from mach_spark.models.base import Model
from mach_spark.tensor.geometry import Shape


@dataclass
class FillCounts:
    """What became of the gaps in some rows."""

    filled: int = 0
    floored: int = 0  # of those, raised to zero
    left_empty: int = 0
    added_rows: int = 0

    def add(self, other: FillCounts) -> FillCounts:
        self.filled += other.filled
        self.floored += other.floored
        self.left_empty += other.left_empty
        self.added_rows += other.added_rows
        return self


@dataclass(frozen=True)
class Imputation:
    """The data's shape, the model if one was needed, and the counts."""

    modes: tuple[str, ...]
    shape: Shape
    guessed: dict[str, Any]
    observed: int  # cells
    duplicates: int
    skipped: int
    model: Model | None = None
    counts: FillCounts = field(default_factory=FillCounts)
    unobserved: dict[str, int] = field(default_factory=dict)  # labels, by mode
    notes: tuple[str, ...] = ()  # beside the model's own
    warnings: tuple[str, ...] = ()

    def noting(self, note: str) -> Imputation:
        return replace(self, notes=(*self.notes, note))

    def warning(self, warning: str) -> Imputation:
        return replace(self, warnings=(*self.warnings, warning))

    def counted(self, counts: FillCounts) -> Imputation:
        """Return the summary once the gaps are filled."""
        summary = replace(self, counts=counts)
        if not counts.left_empty:
            return summary
        gaps = words.plural(counts.left_empty, "gap")
        return summary.warning(f"left {gaps} empty, for want of a label or of any value to go by")

    @property
    def all_notes(self) -> tuple[str, ...]:
        return self.notes if self.model is None else (*self.notes, *self.model.fit.notes)

    def to_json(self) -> dict[str, Any]:
        """Return the record of `--json`. The model's keys are null if there is no model."""
        of_model = dict.fromkeys(["kind", "non_negative", "ranks", "penalty", "held_out"])
        if (model := self.model) is not None:
            of_model = model.fit.later_fields() | {"kind": model.kind, "ranks": list(model.ranks)}
            of_model["non_negative"] = model.non_negative
        return {
            "modes": list(self.modes),
            "shape": list(self.shape),
            "guessed": self.guessed,
            "observed": self.observed,
            "duplicates": self.duplicates,
            "skipped": self.skipped,
            "filled": self.counts.filled,
            "added_rows": self.counts.added_rows,
            "floored": self.counts.floored,
            "left_empty": self.counts.left_empty,
            "unobserved": self.unobserved,
            **of_model,
            "notes": list(self.all_notes),
            "warnings": list(self.warnings),
        }
