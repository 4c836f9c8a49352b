"""From a tensor with gaps to a model: search on a fold, check on others, and refit on all."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.decomposition.descent import Arrays
from mach_spark.decomposition.gaps.empty_labels import compacted, completed, labels_to_fit
from mach_spark.decomposition.gaps.family import (
    FINAL,
    TRIAL,
    Family,
    fixed_penalty,
    given_penalty,
    ranks_of,
)
from mach_spark.decomposition.gaps.folds import Fold, Folds
from mach_spark.decomposition.gaps.judging import CrossValidation, Errors, FoldErrors, Units
from mach_spark.decomposition.gaps.notes import TOO_FEW_CELLS, empty_label_notes, gap_notes
from mach_spark.decomposition.gaps.search import Search, best_trial, stronger_than
from mach_spark.decomposition.gaps.shape import GapShape, gap_shape
from mach_spark.decomposition.tucker.ranks import ranks_note, working_ranks
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import thread_pools
from mach_spark.engine.progress import step
from mach_spark.models.fit import Fit
from mach_spark.models.form import Form, residual_energy
from mach_spark.models.held_out import HeldOut
from mach_spark.models.unseen_series import typical_scaling, with_typical_scales
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.layout import Axis, Layout, Scaling
from mach_spark.tensor.norms import safe_scale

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
    counts: list[np.ndarray]  # of the present cells at each label of each mode
    axes: tuple[Axis, ...]
    scaling: Scaling | None
    options: FitOptions
    record: Fit

    @classmethod
    def of(cls, tensor: Tensor, layout: Layout, options: FitOptions, record: Fit) -> "GapProblem":
        scale = safe_scale(tensor.norm)
        scaling = layout.scaling and with_typical_scales(layout.scaling, layout.names)
        counts = tensor.slice_counts()
        notes = (*record.notes, *empty_label_notes(counts, layout))
        if options.p not in (None, "auto", 1):
            notes += ("-p has no part in a fit with gaps, which takes all the present cells",)
        record = replace(record, p=1.0, sampled=tensor.entries, notes=notes)
        return cls(tensor.scaled(scale), 1 / scale, counts, layout.axes, scaling, options, record)

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def fit(self, candidates: Sequence[Candidate]) -> GapFit:
        """Fit the candidate that does best on held-out cells."""
        kept = labels_to_fit(self.counts, [asked for _, asked in candidates])
        problem = replace(
            self,
            tensor=compacted(self.tensor, kept),
            counts=[count[indices] for count, indices in zip(self.counts, kept, strict=True)],
            axes=tuple(map(_at, self.axes, kept)),
            scaling=self.scaling and self.scaling.at(kept),
        )
        [(family, asked), *others] = candidates
        penalty = given_penalty(self.options)
        # BLAS threads gain nothing on these small matrices, and spin on the cores that tasks need.
        with thread_pools().limit(limits=1):
            if penalty is not None and "auto" not in asked and not others:
                found = problem._without_search(family, asked, penalty)
            else:
                found = problem._searched(candidates)
        *factors, centre = found.arrays
        factors = list(map(completed, factors, kept, self.tensor.shape))
        if self.options.non_negative:
            factors = [factor.clip(min=0.0) for factor in factors]
        return replace(found, arrays=[*factors, centre])

    def with_held_out_error(self, family: Family, arrays: Arrays) -> Fit:
        """Return the record with a held-out error, for a model that was fitted without a search."""
        *factors, centre = arrays
        record = self.record
        penalty = record.penalty or 0.0
        shape = gap_shape(self.tensor, self.counts, self.options.seed)
        with closing(self._folds(shape).each(1)) as folds:
            errors = [
                self._fold_errors_anew(fold, family, ranks_of(arrays), [penalty]) for fold in folds
            ]
        if not errors:
            return replace(record, notes=(*record.notes, TOO_FEW_CELLS))
        form = family.form([*factors, centre / self.unit])
        return self._with_held_out(record, form, shape, CrossValidation.of(errors))

    def _without_search(self, family: Family, asked: tuple[Rank, ...], penalty: float) -> GapFit:
        ranks = working_ranks([1 if rank == "auto" else rank for rank in asked], self.tensor.shape)
        return self._finished(family, family.start(self.tensor, ranks.working), penalty)

    def _searched(self, candidates: Sequence[Candidate]) -> GapFit:
        """Choose on the first fold, check on the others, and fit all the cells."""
        shape = gap_shape(self.tensor, self.counts, self.options.seed)
        penalty = given_penalty(self.options)
        has_open_ranks = any("auto" in asked for _, asked in candidates)
        split = self._folds(shape)
        # Each further fold costs a fit, which is little only beside a search for ranks.
        count = split.needed if has_open_ranks else 1
        with closing(split.each(count)) as folds:
            first = next(folds, None)
            if first is None:
                return self._too_small(*candidates[0])
            with step("choosing on held-out cells"):
                best = best_trial([Search(first, *candidate, penalty) for candidate in candidates])
            family = best.family
            # One small fold may favour too weak a penalty, which does far more harm than too
            # strong a one. So the stronger ones are compared on all folds.
            stronger = stronger_than(best.penalty) if count > 1 and penalty is None else []
            with step("checking on held-out cells"):
                fits = {best.penalty: best.arrays} | _path(first, family, best.arrays, stronger)
                errors = [self._errors(first, family, fits)]
                errors += [
                    self._fold_errors_anew(fold, family, best.ranks, list(fits)) for fold in folds
                ]
        checked = CrossValidation.of(errors)
        found = self._finished(family, fits[checked.penalty], checked.penalty)
        record = self._with_held_out(found.record, family.form(found.arrays), shape, checked)
        return replace(found, record=record, capped=best.capped if has_open_ranks else None)

    def _too_small(self, family: Family, asked: tuple[Rank, ...]) -> GapFit:
        penalty = fixed_penalty(self.options)
        found = self._without_search(family, asked, penalty)
        notes = (*found.record.notes, TOO_FEW_CELLS)
        return replace(found, record=replace(found.record, notes=notes))

    def _finished(self, family: Family, start: Arrays, penalty: float) -> GapFit:
        with step("fitting the present cells"):
            descent = family.settled(self.tensor, start, penalty, FINAL)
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

    def _fold_errors_anew(
        self, fold: Fold, family: Family, ranks: Shape, penalties: list[float]
    ) -> FoldErrors:
        """Fit from the beginning, since any earlier model has seen the fold's held-out cells."""
        fits = _path(fold, family, family.start(fold.training, ranks), penalties)
        return self._errors(fold, family, fits)

    def _errors(self, fold: Fold, family: Family, fits: dict[float, Arrays]) -> FoldErrors:
        models = {penalty: family.form(arrays) for penalty, arrays in fits.items()}
        units = Units(self.scaling)
        if self.scaling and len(fold.spanned.union(self.scaling.modes)) == self.tensor.order:
            units = Units(self.scaling, typical_scaling(self.scaling, self.names))
        return FoldErrors.of(fold, models, self.tensor, units)

    def _with_held_out(
        self, record: Fit, form: Form, shape: GapShape, checked: CrossValidation
    ) -> Fit:
        names = self.names
        least, most = checked.rmse_range
        held_out = HeldOut(
            cells=checked.model.cells,
            along=tuple(name for name, n in zip(names, shape.extents, strict=True) if n > 1),
            accuracy=1 - checked.model.error / (checked.model.norm or self.tensor.norm),
            rmse=self.unit * checked.model.rmse,
            rmse_range=(self.unit * least, self.unit * most),
            fitted_rmse=self.unit * Errors.of(self.tensor, form, self.scaling).rmse,
            mean_rmse=self.unit * checked.mean.rmse,
            mean_over=tuple(names[mode] for mode in checked.mean_over),
        )
        notes = (*record.notes, *gap_notes(held_out, checked, shape, self.axes))
        return replace(record, held_out=held_out, notes=notes)


def _at(axis: Axis, indices: np.ndarray) -> Axis:
    """The axis of some of its labels."""
    return axis if len(indices) == axis.size else Axis(axis.name, len(indices), axis.at(indices))


def _path(fold: Fold, family: Family, start: Arrays, penalties: list[float]) -> dict[float, Arrays]:
    """Fit the fold's training cells at each penalty, starting from the fit at the one before."""
    fits = {}
    for penalty in penalties:
        start = family.settled(fold.training, start, penalty, TRIAL).best
        fits[penalty] = start
    return fits
