"""Choose the ranks, the offsets and the penalty by the error on held-out cells.

The search changes one thing at a time, and each trial but that of offsets starts from the last.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.decomposition.descent import Arrays
from mach_spark.decomposition.gaps.family import (
    PLAIN_PENALTY,
    ROUGH,
    TRIAL,
    Effort,
    Family,
    ranks_of,
)
from mach_spark.decomposition.gaps.folds import Fold
from mach_spark.decomposition.gaps.judging import MARGIN, ROUNDING
from mach_spark.decomposition.gaps.rows import rows_fit
from mach_spark.decomposition.tucker.ranks import attainable, halved, working_ranks
from mach_spark.engine.progress import log
from mach_spark.models.form import residual_energy
from mach_spark.options.fit import Rank
from mach_spark.tensor.geometry import Shape

_FIRST_RANK = 8
_WIDEST = 64  # the rank at which a mode of rank "all" is fitted, as far as open ranks decide it
_FIRST_CUT = 1 / 16  # of a rank
_PENALTIES = (PLAIN_PENALTY, 4.0, 16.0, 32.0)  # Stronger ones shrink real patterns away.
_EXACT = 1e-4  # an error that ends the search, as a share of the data's standard deviation
_OVERFITTED = 1.05  # the held-out error, as a multiple of the fitted one


@dataclass(frozen=True)
class Trial:
    """A fit of the training cells, and its relative error on the held-out ones."""

    family: Family
    arrays: Arrays
    penalty: float
    error: float
    sweeps: int
    overfits: bool  # If not, neither a stronger penalty nor offsets can gain.
    capped: bool = False  # whether higher ranks were not tried

    @property
    def ranks(self) -> Shape:
        return ranks_of(self.arrays)

    def beats(self, other: "Trial") -> bool:
        return self.error < (1 - MARGIN) * other.error


@dataclass(frozen=True)
class Search:
    """The choices that are open for one kind of model."""

    fold: Fold
    family: Family
    asked: tuple[Rank, ...]
    penalty: float | None  # None if it is to be chosen

    def best(self) -> Trial:
        first = self._ranks([_FIRST_RANK] * len(self.asked))
        penalty = PLAIN_PENALTY if self.penalty is None else self.penalty
        start = self.family.start(self.fold.training, first)
        trial = self._tried(self.family, start, penalty, TRIAL)
        trial = self._with_best_offsets(self._grown(trial))
        # A stronger penalty may make higher ranks pay, and those a stronger penalty.
        while (tuned := self._with_best_penalty(trial)) is not trial:
            trial = self._grown(tuned)
            if trial is tuned:
                break
        trial = self._shrunk(trial)
        return replace(trial, capped=self._is_capped(trial.ranks))

    @functools.cached_property
    def _highest(self) -> Shape:
        """The family's highest ranks, halved while they are too costly.

        A mode of rank "all" is fitted at the product of the other ranks.
        """
        training = self.fold.training
        ranks = self.family.highest_ranks(training)
        widest = max(_WIDEST, *self._working([1] * len(ranks)))
        while max(ranks) > 1:
            working = self._working(ranks)
            if max(working) <= widest and rows_fit(training, working):
                break
            ranks = halved(ranks)
        return ranks

    @functools.cached_property
    def _exact(self) -> float:
        """The relative error below which all trials count as equal."""
        training = self.fold.training
        level = training.mean() * math.sqrt(training.entries) / training.norm
        return max(ROUNDING, _EXACT * math.sqrt(max(0.0, 1 - level**2)))

    def _is_capped(self, ranks: Shape) -> bool:
        """Whether an open rank is the highest that may be tried, though not the highest of all."""
        modes = zip(self.asked, ranks, self._highest, self.fold.training.shape, strict=True)
        return any(
            asked == "auto" and rank == highest and (self.family.shares_rank or rank < length)
            for asked, rank, highest, length in modes
        )

    def _tried(self, family: Family, start: Arrays, penalty: float, effort: Effort) -> Trial:
        training = self.fold.training
        held = self.fold.held
        descent = family.settled(training, start, penalty, effort)
        mean_square = residual_energy(held, family.form(descent.best)) / held.entries
        error = math.sqrt(mean_square * training.entries) / training.norm
        log.info(
            "ranks %s%s and penalty %g leave a held-out error of %.4g, after %d sweeps",
            words.dims(ranks_of(start)),
            ", offsets" if family.offsets else "",
            penalty,
            error,
            descent.sweeps,
        )
        overfits = error > max(self._exact, _OVERFITTED * math.sqrt(descent.error))
        return Trial(
            family, descent.best, penalty, max(error, self._exact), descent.sweeps, overfits
        )

    def _at_ranks(self, trial: Trial, ranks: Shape) -> Trial:
        start = trial.family.resized(self.fold.training, trial.arrays, ranks)
        return self._tried(trial.family, start, trial.penalty, TRIAL)

    def _grown(self, trial: Trial) -> Trial:
        """Double the open ranks while that gains."""
        while trial.error > self._exact:
            ranks = self._ranks([2 * rank for rank in trial.ranks])
            if ranks == trial.ranks:
                break
            larger = self._at_ranks(trial, ranks)
            if not larger.beats(trial):
                break
            trial = larger
        return trial

    def _with_best_offsets(self, trial: Trial) -> Trial:
        training = self.fold.training
        if not trial.overfits or not self._has_room_for_offsets(trial.ranks):
            return trial
        family = replace(self.family, offsets=True)
        effort = TRIAL._replace(most_sweeps=max(trial.sweeps, ROUGH.most_sweeps))
        start = family.start(training, trial.ranks)
        rival = self._tried(family, start, trial.penalty, effort)
        return rival if rival.beats(trial) else trial

    def _with_best_penalty(self, trial: Trial) -> Trial:
        """Raise the penalty while that gains."""
        for penalty in stronger_than(trial.penalty) if self.penalty is None else ():
            if not trial.overfits:
                break
            rival = self._tried(trial.family, trial.arrays, penalty, TRIAL)
            if not rival.beats(trial):
                break
            trial = rival
        return trial

    def _shrunk(self, trial: Trial) -> Trial:
        """Find by bisection the lowest open ranks that do as well."""
        modes = [mode for mode, rank in enumerate(self.asked) if rank == "auto"]
        groups = [modes] if self.family.shares_rank and modes else [[mode] for mode in modes]
        best = trial
        for group in groups:
            too_low = 0
            # Real data seldom has a rank to spare, so the first cut is small.
            middle = trial.ranks[group[0]] - math.ceil(trial.ranks[group[0]] * _FIRST_CUT)
            while middle > too_low:
                numbers = [middle if mode in group else r for mode, r in enumerate(trial.ranks)]
                ranks = self._ranks(numbers)
                possible = not trial.family.offsets or self._has_room_for_offsets(ranks)
                if possible and not best.beats(smaller := self._at_ranks(trial, ranks)):
                    trial = smaller
                    best = min(best, smaller, key=lambda found: found.error)
                else:
                    too_low = middle
                middle = (too_low + trial.ranks[group[0]]) // 2
        return trial

    def _ranks(self, numbers: Sequence[int]) -> Shape:
        """The ranks as asked, with these numbers for "auto" as far as they are possible."""
        return self._working(np.minimum(numbers, self._highest).tolist())

    def _working(self, numbers: Sequence[int]) -> Shape:
        named = [n if rank == "auto" else rank for rank, n in zip(self.asked, numbers, strict=True)]
        working = working_ranks(named, self.fold.training.shape).working
        modes = zip(self.asked, working, attainable(working), strict=True)
        return tuple(useful if rank == "auto" else given for rank, given, useful in modes)

    def _has_room_for_offsets(self, ranks: Shape) -> bool:
        least = self.family.offset_ranks(self.fold.training.shape)
        return bool(np.greater_equal(ranks, least).all())


def best_trial(searches: Sequence[Search]) -> Trial:
    """Run the searches. Of trials that do equally well, the first wins."""
    best, *others = (search.best() for search in searches)
    for trial in others:
        if trial.beats(best):
            best = trial
    return best


def stronger_than(penalty: float) -> list[float]:
    """The penalties that are tried after this one, in order."""
    return [other for other in _PENALTIES if other > penalty]
