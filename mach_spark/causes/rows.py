"""The first rows of a table of hosts or series, as summaries and pages show them."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

FIELDS = ("score", "kind", "value", "before", "usual", "reason")  # the columns after the modes


@dataclass(frozen=True)
class RankedRow:
    """One series, or a host with its first series."""

    labels: dict[str, str]  # by mode, without time
    score: float
    kind: str
    value: float
    before: float
    usual: float
    reason: str

    @property
    def name(self) -> str:
        return " / ".join(self.labels.values())

    @property
    def rounded_score(self) -> str:
        return f"{self.score:,.0f}" if self.score >= 10 else f"{self.score:.1f}"


def changed_rows(table: pd.DataFrame, modes: tuple[str, ...], most: int) -> list[RankedRow]:
    """Return up to `most` of the first rows, without those that did not change at all."""
    first = table.head(most)
    labels = first[list(modes)].astype(str).itertuples(index=False, name=None)
    fields = first.iloc[:, -len(FIELDS) :].itertuples(index=False, name=None)
    rows = [
        RankedRow(dict(zip(modes, of_row, strict=True)), *values)
        for of_row, values in zip(labels, fields, strict=True)
    ]
    return [row for row in rows if row.score > 0]
