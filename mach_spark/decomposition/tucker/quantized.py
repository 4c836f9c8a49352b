"""The Tucker model of the fewest bytes within an error: fit it wide, round it, and measure it."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.decomposition.advice import advised
from mach_spark.decomposition.tucker.fit import fit
from mach_spark.decomposition.tucker.plan import make_plan
from mach_spark.decomposition.tucker.ranks import attainable, ranks_by_mode
from mach_spark.decomposition.tucker.rounding import (
    Setting,
    Unrounded,
    round_within,
    smallest_setting,
)
from mach_spark.decomposition.tucker.search import FIRST_RANK, corner
from mach_spark.decomposition.tucker.solver import Scanned, scan_input
from mach_spark.distributed.scan import Slices
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError, OverBudget
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.form import residual_energy
from mach_spark.models.quantized_tucker import QuantizedModel
from mach_spark.models.rounded_tucker import RoundedTucker, sequence_length
from mach_spark.models.tucker_errors import CellErrors, largest_with_absent, present_errors
from mach_spark.models.tucker_form import Tucker, canonical
from mach_spark.options.fit import FitOptions
from mach_spark.storage.integers import PackedIntegers
from mach_spark.tensor.geometry import FLOAT, Shape
from mach_spark.tensor.norms import energy, safe_scale

_COPIES = 12  # of a model's numbers, while they are rounded and packed
_USED_UP = 0.8  # the share of a mode's components in use, from which on it is fitted wider
_LEAST_GAIN = 0.02  # the share of the bytes that a wider fit must save for another to be tried
_MARGIN = 1e-13  # of the squared norm: more than the rounding of the sums that measure the error
_NEAR = 0.01  # the share of the rounding's allowed squared error that may stay unused
_TUNING_SCANS = 3
_MOST_SCANS = 9  # until a step is found that keeps the error; the last aims at half its allowance


@dataclass(frozen=True)
class _ErrorTarget:
    """The data at a scale that keeps its squares in range, and the error to keep."""

    tensor: Tensor
    scale: float
    units: np.ndarray  # the scales of standardized series, or 1
    masked: bool
    max_error: float

    @property
    def allowed(self) -> float:
        """The squared error."""
        return (self.max_error**2 - _MARGIN) * self.tensor.norm**2

    @property
    def counted_share(self) -> float:
        """The share of the cells whose errors count."""
        return self.tensor.entries / math.prod(self.tensor.shape) if self.masked else 1.0

    @property
    def has_absent_zeros(self) -> bool:
        return not self.masked and self.tensor.entries < math.prod(self.tensor.shape)

    def out_of_reach(self, ranks: Shape, squares: float) -> str:
        error = math.sqrt(squares) / self.tensor.norm
        return (
            f"`--max-error {self.max_error:g}` is out of reach: ranks {words.dims(ranks)} leave "
            f"an error of {error:.3g}"
        )


@dataclass(frozen=True)
class _Choice:
    """A wide model, and how to round it."""

    wide: Unrounded
    setting: Setting
    floor: float  # the squared error at the setting's ranks, before rounding
    size: float


@dataclass(frozen=True)
class _Measured:
    rounded: RoundedTucker  # in the units of the fit
    form: Tucker  # at the target's scale
    present: CellErrors
    squares: float  # of all the errors that count


class _Fitter:
    """Fits the scanned data at any ranks, and counts the scans."""

    def __init__(self, engine: Engine, source: TensorSource, scanned: Scanned) -> None:
        self._engine = engine
        self._source = source
        self._scanned = scanned
        self.target = _target_of(scanned)
        self.scans = 1

    def fit(self, ranks: Shape) -> tuple[Tucker, float]:
        """Return a canonical model at the target's scale, and its squared error."""
        plan = self._scanned.plan
        tensor = self.target.tensor
        options = plan.options.plain(ranks=ranks, p=plan.sampler.p)
        checked = make_plan(self._engine, self._source, options)
        nbytes = _COPIES * FLOAT * sequence_length(tensor.shape, ranks)
        what = f"rounding a model of ranks {words.dims(ranks)}"
        self._engine.budget.check_memory(nbytes, what, "lower the ranks")
        self._engine.make_room(nbytes)

        solution = fit(self._scanned.data, replace(plan, ranks=checked.ranks))
        self.scans += solution.scans - 1
        error = 1 - solution.accuracy
        log.info("ranks %s leave an error of %.3g", words.dims(ranks), error)
        core, factors = solution.model
        return canonical(Tucker(core * self.target.scale, factors)), (error * tensor.norm) ** 2


def fit_quantized(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    """Fit and round a model whose error, measured on all the data, is within `max_error`."""
    caps = _rank_caps(options, source)
    scanned = scan_input(engine, source, replace(options, ranks=None, quantize=False), slices)
    fitter = _Fitter(engine, source, scanned)
    target = fitter.target
    choice = _widen(fitter, caps)
    with step("measuring the rounded model"):
        best, scans = _tune_step(target, choice)
        largest = best.present.largest
        is_bound = False
        if target.has_absent_zeros:
            largest, is_bound = largest_with_absent(
                target.tensor, best.form, target.units, best.present
            )
    record = replace(
        scanned.record,
        scans=fitter.scans + scans,
        accuracy=1 - math.sqrt(best.squares) / target.tensor.norm,
        largest_error=largest / target.scale,
        largest_error_is_bound=is_bound,
        notes=(*scanned.record.notes, *_gap_notes(target)),
    )
    with step("compressing"):
        integers = PackedIntegers.of(best.rounded.to_sequence())
    ranks = best.rounded.core.shape
    layout = scanned.loaded.layout
    model = QuantizedModel.of(best.rounded.step, integers, ranks, layout=layout, fit=record)
    return advised(model, options), scanned.loaded


def _gap_notes(target: _ErrorTarget) -> list[str]:
    if target.counted_share == 1:
        return []
    return ["only the error on the present cells was measured; to fill gaps, leave out --quantize"]


def _rank_caps(options: FitOptions, source: TensorSource) -> Shape:
    """Ranks that are given as numbers are upper limits."""
    asked = ranks_by_mode(options.ranks or ("auto",), source.layout)
    pairs = zip(asked, source.layout.shape, strict=True)
    return tuple(rank if isinstance(rank, int) else length for rank, length in pairs)


def _target_of(scanned: Scanned) -> _ErrorTarget:
    tensor = scanned.data.tensor
    scaling = scanned.loaded.layout.scaling
    scale = safe_scale(tensor.norm)
    units = np.ones((1,) * tensor.order) if scaling is None else scaling.scale
    max_error = scanned.plan.options.max_error
    assert max_error is not None
    return _ErrorTarget(tensor.scaled(scale), scale, units, scanned.plan.masked, max_error)


def _widen(fitter: _Fitter, caps: Shape) -> _Choice:
    """Double the ranks until the error is reached, and then those in use while that saves bytes."""
    target = fitter.target
    highest = _highest(caps, target)
    wide, squares = _reach_error(fitter, highest)
    best = _choose(target, wide, squares)
    while True:
        ranks = np.array(best.wide.ranks)
        used_up = np.array(best.setting.ranks) > _USED_UP * ranks
        wider = attainable(np.where(used_up, np.minimum(2 * ranks, highest), ranks).tolist())
        if wider == best.wide.ranks:
            return best
        try:
            wide, squares = fitter.fit(wider)
        except OverBudget as error:
            log.warning("higher ranks might take fewer bytes, but %s", error.need)
            return best
        if squares >= target.allowed:  # A fit with gaps can get worse with higher ranks.
            return best
        choice = _choose(target, wide, squares)
        if choice.size > (1 - _LEAST_GAIN) * best.size:
            return min(best, choice, key=lambda found: found.size)
        best = choice


def _highest(caps: Shape, target: _ErrorTarget) -> Shape:
    """The highest ranks within some limits that can be of use."""
    return attainable([min(cap, target.tensor.entries) for cap in caps])


def _reach_error(fitter: _Fitter, highest: Shape) -> tuple[Tucker, float]:
    """Return the first fit that leaves some error to the rounding, and its squared error."""
    target = fitter.target
    ranks = attainable([min(FIRST_RANK, cap) for cap in highest])
    wide, squares = fitter.fit(ranks)
    while squares >= target.allowed:
        shortfall = target.out_of_reach(ranks, squares)
        if ranks == highest:
            limit = "" if highest == _highest(target.tensor.shape, target) else "`--ranks` or "
            raise InputError(f"{shortfall}; raise {limit}`--max-error`")
        ranks = attainable(np.minimum(2 * np.array(ranks), highest).tolist())
        try:
            wide, squares = fitter.fit(ranks)
        except OverBudget as error:
            advice = "raise `--memory` or `--max-error`"
            raise OverBudget(f"{shortfall}, and {error.need}; {advice}") from None
    return wide, squares


def _choose(target: _ErrorTarget, wide: Tucker, squares: float) -> _Choice:
    """Search the corners of a wide model, which has this squared error."""

    @functools.cache
    def floor(ranks: Shape) -> float:
        if ranks == wide.core.shape:
            return squares
        if target.counted_share < 1:  # The core's energy lies in the gaps too.
            return residual_energy(target.tensor, corner(wide, ranks))
        dropped = wide.core.copy()
        dropped[tuple(map(slice, ranks))] = 0.0
        return squares + energy(dropped)

    def spare(ranks: Shape) -> float:
        return (target.allowed - floor(ranks)) / target.counted_share

    with step("choosing the ranks and the step"):
        unrounded = Unrounded.of(wide)
        setting, size = smallest_setting(unrounded, spare)
    log.info("rounded, ranks %s take about %s", words.dims(setting.ranks), words.size(size))
    return _Choice(unrounded, setting, floor(setting.ranks), size)


def _tune_step(target: _ErrorTarget, choice: _Choice) -> tuple[_Measured, int]:
    """Correct the step by exact scans. Return the best result, and the number of scans."""
    spare = target.allowed - choice.floor
    allowance = spare / target.counted_share
    kept = []
    for scans in range(1, _MOST_SCANS + 1):
        allowance *= 1 - 2.0 ** (scans - _MOST_SCANS - 1)
        found = _measure(target, round_within(choice.wide, choice.setting, allowance))
        if found.squares <= target.allowed:
            kept.append(found)
            if found.squares >= target.allowed - _NEAR * spare:
                break
        if kept and scans >= _TUNING_SCANS:
            break
        allowance *= spare / max(found.squares - choice.floor, spare / 2)
    if not kept:
        shortfall = target.out_of_reach(choice.setting.ranks, found.squares)
        raise InputError(f"{shortfall} once rounded; raise `--max-error`")
    return max(kept, key=lambda measured: measured.rounded.step), scans


def _measure(target: _ErrorTarget, scaled: RoundedTucker) -> _Measured:
    """Scan for the errors of the very model that would be stored."""
    rounded = replace(scaled, step=scaled.step / target.scale)
    core, factors = rounded.to_tucker()
    form = Tucker(core * target.scale, factors)
    present = present_errors(target.tensor, form, target.units)
    squares = present.squares
    if target.has_absent_zeros:
        squares += max(0.0, energy(form.core) - present.covered[0].sum())
    return _Measured(rounded, form, present, squares)
