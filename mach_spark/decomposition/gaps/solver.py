"""From a tensor with gaps to a model: search on a fold, check on others, and refit on all."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.decomposition.descent import Arrays
from mach_spark.decomposition.gaps.family import Family, fixed_penalty, given_penalty
from mach_spark.decomposition.gaps.folds import Fold, Folds
from mach_spark.decomposition.gaps.judging import Verdict, errors_of
from mach_spark.decomposition.gaps.means import simple_means
from mach_spark.decomposition.gaps.notes import gap_notes, too_few_cells
from mach_spark.decomposition.gaps.search import TRIAL_TOLERANCE, Search
from mach_spark.decomposition.gaps.shape import GapShape, gap_shape
from mach_spark.decomposition.tucker.ranks import ranks_note, working_ranks
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import thread_pools
from mach_spark.engine.progress import step
from mach_spark.models.fit import Fit
from mach_spark.models.form import Form, residual_energy
from mach_spark.models.held_out import HeldOut
from mach_spark.models.tucker_form import Tucker
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.norms import safe_scale

_FOLDS_AT_GIVEN_RANKS = 2  # Each costs a fit. A search for ranks costs so many that all may run.
_SEED_MASK = 0x5BD1E995  # so that the folds are independent of MACH's sample

Candidate = tuple[Family, tuple[Rank, ...]]  # a kind of model, with the ranks asked of it


@dataclass(frozen=True)
class GapFit:
    family: Family
    arrays: Arrays  # of the data divided by `unit`
    unit: float
    record: Fit
    capped: bool | None = None  # as in `ranks_note`

    def chosen(self, ranks: Sequence[Rank]) -> tuple[str, ...]:
        """The note that states the model's ranks, if any were chosen."""
        return ranks_note(ranks, self.capped, self.record)


@dataclass(frozen=True)
class GapProblem:
    """A tensor with gaps, in units in which no square overflows."""

    tensor: Tensor
    unit: float
    layout: Layout
    options: FitOptions
    record: Fit

    @classmethod
    def of(cls, tensor: Tensor, layout: Layout, options: FitOptions, record: Fit) -> "GapProblem":
        scale = safe_scale(tensor.norm)
        record = replace(record, p=1.0, sampled=tensor.entries)
        if options.p not in (None, "auto", 1):
            note = "-p has no part in a fit with gaps, which takes all the present cells"
            record = replace(record, notes=(*record.notes, note))
        return cls(tensor.scaled(scale), 1 / scale, layout, options, record)

    def fit(self, candidates: Sequence[Candidate]) -> GapFit:
        """Fit the candidate that does best on held-out cells."""
        [(family, asked), *others] = candidates
        penalty = given_penalty(self.options)
        # BLAS threads gain nothing on these small matrices, and spin on the cores that tasks need.
        with thread_pools().limit(limits=1):
            if penalty is not None and "auto" not in asked and not others:
                return self._unjudged(family, asked, penalty)
            return self._searched(candidates)

    def judged(self, family: Family, model: Tucker) -> Fit:
        """Return the record of a model that was fitted elsewhere, with a held-out error added."""
        shape = gap_shape(self.tensor, self.options.seed)
        form = Tucker(model.core / self.unit, model.factors)
        ranks = model.core.shape
        penalty = fixed_penalty(self.options)
        record = replace(self.record, penalty=penalty)
        with closing(self._folds(shape).each(_FOLDS_AT_GIVEN_RANKS)) as folds:
            verdicts = [self._verdict_anew(fold, family, ranks, penalty) for fold in folds]
        if not verdicts:
            return replace(record, notes=(*record.notes, too_few_cells(penalty)))
        return self._with_verdicts(record, form, shape, verdicts)

    def _unjudged(self, family: Family, asked: tuple[Rank, ...], penalty: float) -> GapFit:
        ranks = working_ranks([1 if rank == "auto" else rank for rank in asked], self.tensor.shape)
        return self._finished(family, family.start(self.tensor, ranks.working), penalty)

    def _searched(self, candidates: Sequence[Candidate]) -> GapFit:
        shape = gap_shape(self.tensor, self.options.seed)
        penalty = given_penalty(self.options)
        has_open_ranks = any("auto" in asked for _, asked in candidates)
        most_folds = None if has_open_ranks else _FOLDS_AT_GIVEN_RANKS
        with closing(self._folds(shape).each(most_folds)) as folds:
            first = next(folds, None)
            if first is None:
                penalty = fixed_penalty(self.options)
                found = self._unjudged(*candidates[0], penalty)
                notes = (*found.record.notes, too_few_cells(penalty))
                return replace(found, record=replace(found.record, notes=notes))
            with step("choosing on held-out cells"):
                trials = [Search(first, *candidate, penalty).best() for candidate in candidates]
            best = trials[0]
            for trial in trials[1:]:
                best = trial if trial.beats(best) else best
            verdicts = [self._verdict(first, best.family.form(best.arrays))]
            with step("checking on other held-out cells"):
                setting = (best.family, best.ranks, best.penalty)
                verdicts += [self._verdict_anew(fold, *setting) for fold in folds]
        found = self._finished(best.family, best.arrays, best.penalty)
        record = self._with_verdicts(found.record, best.family.form(found.arrays), shape, verdicts)
        return replace(found, record=record, capped=best.capped if has_open_ranks else None)

    def _finished(self, family: Family, start: Arrays, penalty: float) -> GapFit:
        with step("fitting the present cells"):
            descent = family.settled(self.tensor, start, penalty)
        form = family.form(descent.best)
        error = math.sqrt(residual_energy(self.tensor, form)) / self.tensor.norm
        record = replace(
            self.record,
            accuracy=1 - error,
            converged=descent.settled,
            penalty=penalty,
            offsets=family.offsets,
        )
        return GapFit(family, descent.best, self.unit, record)

    def _folds(self, shape: GapShape) -> Folds:
        return Folds(self.tensor, shape.extents, self.options.seed ^ _SEED_MASK)

    def _verdict_anew(self, fold: Fold, family: Family, ranks: Shape, penalty: float) -> Verdict:
        """Fit from the beginning, since any earlier model has seen the fold's held-out cells."""
        start = family.start(fold.training, ranks)
        descent = family.settled(fold.training, start, penalty, TRIAL_TOLERANCE)
        return self._verdict(fold, family.form(descent.best))

    def _verdict(self, fold: Fold, form: Form) -> Verdict:
        return Verdict.of(fold, form, self._scales()[0], simple_means(self.tensor))

    def _scales(self) -> tuple[np.ndarray, float]:
        """Return a table of at most 1 and a number, whose product turns errors into the data's."""
        scaling = self.layout.scaling
        if scaling is None:
            return np.ones((1,) * self.tensor.order), self.unit
        largest = float(scaling.scale.max())
        return scaling.scale / largest, self.unit * largest

    def _with_verdicts(
        self, record: Fit, form: Form, shape: GapShape, verdicts: list[Verdict]
    ) -> Fit:
        verdict = sum(verdicts[1:], verdicts[0])
        scales, unit = self._scales()
        names = self.layout.names
        held_out = HeldOut(
            cells=verdict.model.cells,
            along=tuple(name for name, n in zip(names, shape.extents, strict=True) if n > 1),
            accuracy=1 - math.sqrt(verdict.model.fitted / (verdict.energy or 1.0)),
            rmse=unit * verdict.model.rmse,
            fitted_rmse=unit * errors_of(self.tensor, form, scales).rmse,
            mean_rmse=unit * verdict.means[verdict.best_mean].rmse,
            mean_over=tuple(names[mode] for mode in verdict.best_mean),
        )
        notes = (*record.notes, *gap_notes(held_out, verdict, shape, self.layout))
        return replace(record, held_out=held_out, notes=notes)
