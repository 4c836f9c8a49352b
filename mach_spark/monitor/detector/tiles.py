"""The work of one task: score a stretch of time steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import Baseline
from mach_spark.monitor.detector.learning import deviations
from mach_spark.monitor.detector.residuals import REACH, Patterns, grouped, misfits, sustained
from mach_spark.monitor.silence import LastSeen
from mach_spark.tensor.blocks import Block

MOST_CULPRITS = 3
_OUTLYING = 5.0  # usual residuals
_REFITS = 3
_CULPRIT_SHARE = 0.25  # of the worst member's squared deviation


@dataclass(frozen=True)
class TileScores:
    """Scores as (steps, groups) from step `start`, NaN for a group without data."""

    start: int
    scores: np.ndarray
    culprits: np.ndarray  # (steps, groups, MOST_CULPRITS) members, worst first, then -1

    @property
    def nbytes(self) -> int:
        return self.scores.nbytes + self.culprits.nbytes


@dataclass(frozen=True)
class Totals:
    """For each series: its squared deviations, and its steps with a score and with a row."""

    squares: np.ndarray
    scored: np.ndarray
    last_seen: list[LastSeen]  # for each mode but time

    def plus(self, other: Totals) -> Totals:
        last_seen = list(map(LastSeen.plus, self.last_seen, other.last_seen))
        return Totals(self.squares + other.squares, self.scored + other.scored, last_seen)

    @property
    def nbytes(self) -> int:
        return self.squares.nbytes + self.scored.nbytes


@dataclass(frozen=True)
class Scorer:
    patterns: Patterns
    baseline: Baseline
    positions: list[np.ndarray]  # of the data's indices in the model
    cuts: np.ndarray  # of time into tiles
    axes: tuple[int, ...]  # of the series, that scores are taken per
    threshold: float

    def actual(self, tile: int, blocks: Sequence[Block]) -> tuple[np.ndarray, slice]:
        """A tile with the margins that scores are averaged over, and where in that it lies."""
        start, stop = self.cuts[tile : tile + 2].tolist()
        span = max(int(self.cuts[0]), start - REACH), min(int(self.cuts[-1]), stop + REACH)
        time, inner = self.patterns.time, slice(start - span[0], stop - span[0])
        box = tuple(span if m == time else (0, len(own)) for m, own in enumerate(self.positions))
        return self.patterns.grid(blocks, box, self.positions), inner

    def expected(self, actual: np.ndarray) -> np.ndarray:
        """Refit steps without their worst cells, which would drag all other series off too."""
        expected, kept, steps = self.patterns.expected(actual), actual, np.arange(len(actual))
        cells = tuple(range(1, actual.ndim))
        for _ in range(_REFITS):
            sizes = np.abs(deviations(kept - expected[steps], self.baseline, self.patterns))
            outlying = sizes > np.maximum(_OUTLYING, sizes.max(cells, keepdims=True) / 2)
            again = np.flatnonzero(outlying.any(cells))
            if not len(again):
                break
            kept, steps = np.where(outlying[again], np.nan, kept[again]), steps[again]
            expected[steps] = self.patterns.expected(kept)
        return expected

    def score(self, tile: int, blocks: Sequence[Block]) -> tuple[TileScores, Totals]:
        given, inner = self.actual(tile, blocks)
        actual, start = self.patterns.observed(given), int(self.cuts[tile])
        residuals = actual - self.expected(actual)
        squares = np.square(deviations(residuals, self.baseline, self.patterns))
        present = ~np.isnan(actual)
        own = misfits(squares, present, self.axes)
        # Its neighbours can raise a step up to the threshold, but only its own misfit past it.
        scores = np.minimum(sustained(own), np.maximum(own, self.threshold))[inner]
        scored = TileScores(start, scores, blame(grouped(squares[inner], self.axes)))
        heard = ~np.isnan(given)
        last_seen = [LastSeen.of(heard, axis, inner, start) for axis in range(1, heard.ndim)]
        return scored, Totals(squares[inner].sum(axis=0), present[inner].sum(axis=0), last_seen)

    def overall(self, totals: Totals) -> TileScores:
        """One score for each group over all of time."""
        rest = tuple(axis for axis in range(totals.squares.ndim) if axis not in self.axes)
        with np.errstate(invalid="ignore"):
            scores = np.sqrt(totals.squares.sum(axis=rest) / totals.scored.sum(axis=rest))
        return TileScores(0, scores.reshape(1, -1), blame(grouped(totals.squares[None], self.axes)))


def blame(squares: np.ndarray) -> np.ndarray:
    """Along the last axis, the few largest that are not far behind the worst."""
    squares = squares.copy()
    culprits = np.full((*squares.shape[:-1], MOST_CULPRITS), -1, np.int32)
    least = _CULPRIT_SHARE * squares.max(axis=-1, keepdims=True)
    for place in range(MOST_CULPRITS):
        worst = squares.argmax(axis=-1, keepdims=True)
        size = np.take_along_axis(squares, worst, -1)
        culprits[..., place] = np.where((size >= least) & (size > 0), worst, -1)[..., 0]
        np.put_along_axis(squares, worst, 0.0, -1)
    return culprits
