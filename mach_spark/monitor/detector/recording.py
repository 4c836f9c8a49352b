"""The values that excerpts are cut from, kept only for the series and steps that may need them."""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np


class _Block(NamedTuple):
    steps: np.ndarray
    series: np.ndarray
    values: np.ndarray  # (steps, series)


class Recording:
    """Blocks of values, in order of time. Series are numbered across a shard's hosts."""

    def __init__(self) -> None:
        self._recent: list[_Block] = []
        self._thinned: list[_Block] = []

    def add(self, steps: np.ndarray, series: np.ndarray, values: np.ndarray) -> None:
        """Keep the values of some series at later steps. They are not copied."""
        self._recent.append(_Block(steps, series, values.reshape(len(steps), -1)))

    def thin(self, before: int, wanted_until: np.ndarray) -> None:
        """Of the blocks that end before a step, keep only the series that are wanted in them."""
        while self._recent and self._recent[0].steps[-1] < before:
            steps, series, values = self._recent.pop(0)
            kept = np.flatnonzero(wanted_until[series] >= steps[0])
            if len(kept):
                self._thinned.append(_Block(steps, series[kept], values[:, kept]))

    def read(self, series: int, steps: np.ndarray) -> np.ndarray:
        """Return a series' values at some ascending steps, with NaN where none is kept."""
        found = np.full(len(steps), np.nan)
        blocks = self._thinned + self._recent
        start = bisect.bisect_left(blocks, steps[0], key=lambda block: block.steps[-1])
        stop = bisect.bisect_right(blocks, steps[-1], key=lambda block: block.steps[0])
        for block in blocks[start:stop]:
            if len(columns := np.flatnonzero(block.series == series)):
                rows = block.steps.searchsorted(steps).clip(max=len(block.steps) - 1)
                inside = block.steps[rows] == steps
                found[inside] = block.values[rows[inside], columns[0]]
        return found
