"""Round a Tucker model to few bytes: share an allowed error between lower ranks and a coarser step.

The factors are orthonormal, so to first order the squared errors of the truncation, of the core's
rounding and of each factor's rounding add up. Nothing here reads the data.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mach_spark.decomposition.tucker.ranks import attainable
from mach_spark.decomposition.tucker.search import corner, smallest_corner
from mach_spark.models.rounded_tucker import RoundedTucker, slice_norms
from mach_spark.models.tucker_form import Tucker
from mach_spark.storage.integers import rough_size
from mach_spark.tensor.column_bases import sparsest
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.norms import energy

# The shares of the allowed squared error that the first candidates give to the truncation.
_TRUNCATION_SHARES = (0.9, 0.7, 0.45, 0.2, 0.05, 0.0)
_RANK_STRIDES = (0.2, 0.07)  # as shares of a rank
# A size is rounded up from this fraction on. Above a half, zeros gain more bytes than they cost.
_THRESHOLDS = (0.5, 0.58, 0.66, 0.74, 0.82)
_STEP_TOLERANCE = 1e-3


class Setting(NamedTuple):
    """What is searched. The step follows from it and from the allowed error."""

    ranks: Shape
    threshold: float = _THRESHOLDS[2]


class Unrounded(NamedTuple):
    """A canonical model, with each column of its factors as coefficients in its own basis."""

    numbers: Tucker
    bases: list[np.ndarray]

    @classmethod
    def of(cls, model: Tucker) -> Unrounded:
        coefficients, bases = zip(*map(sparsest, model.factors), strict=True)
        return cls(Tucker(model.core, list(coefficients)), list(bases))

    @property
    def ranks(self) -> Shape:
        return self.numbers.core.shape

    def corner(self, ranks: Shape) -> Unrounded:
        bases = [numbers[:rank] for numbers, rank in zip(self.bases, ranks, strict=True)]
        return Unrounded(corner(self.numbers, ranks), bases)


def smallest_setting(model: Unrounded, spare: Callable[[Shape], float]) -> tuple[Setting, float]:
    """Return the setting that a local search finds smallest, and its rough size in bytes.

    `spare` gives the squared error that is left for the rounding of the model's leading corner of
    some ranks, and must be positive for the whole model.
    """

    @functools.cache
    def size(setting: Setting) -> float:
        if (allowed := spare(setting.ranks)) <= 0:
            return math.inf
        return rough_size(round_within(model, setting, allowed).to_sequence())

    best = None
    for ranks in _first_ranks(model.numbers, spare(model.ranks)):
        if best is not None and size(Setting(ranks)) > size(best):
            break
        best = Setting(ranks)
    assert best is not None
    for stride in _RANK_STRIDES:
        while True:
            moved = min(_neighbours(best, stride, model.ranks), key=size)
            if size(moved) >= size(best):
                break
            best = moved
    return best, size(best)


def _first_ranks(model: Tucker, spare: float) -> Iterator[Shape]:
    """Ever higher ranks, up to the model's own."""
    for share in _TRUNCATION_SHARES:
        yield attainable(smallest_corner(model, energy(model.core) - share * spare))
    yield model.core.shape


def _neighbours(setting: Setting, stride: float, most: Shape) -> Iterator[Setting]:
    """The settings with the next threshold, or with one rank or all a stride higher or lower."""
    ranks = np.array(setting.ranks)
    strides = np.ceil(stride * ranks).astype(int)
    for sign in (-1, 1):
        for move in (*np.diag(strides), strides):
            moved = np.clip(ranks + sign * move, 1, most)
            yield setting._replace(ranks=attainable(moved.tolist()))
        place = _THRESHOLDS.index(setting.threshold) + sign
        if 0 <= place < len(_THRESHOLDS):
            yield setting._replace(threshold=_THRESHOLDS[place])


def round_within(model: Unrounded, setting: Setting, allowed: float) -> RoundedTucker:
    """Round a corner of the model with the step that adds about the `allowed` squared error."""
    model = model.corner(setting.ranks)
    core, factors = model.numbers
    sizes = Tucker(np.abs(core), [np.abs(factor) for factor in factors])

    @functools.cache
    def excess(log_step: float) -> float:
        error = _rounding_error(sizes, math.exp(log_step), setting.threshold)
        return math.log((error + allowed) / (2 * allowed))

    # No number is off by a whole step, and with the coarsest step the core still has an entry.
    count = core.size + sum(factor.size for factor in factors)
    coarsest = math.log(sizes.core.max())
    finest = min(coarsest, math.log(allowed / count) / 2)
    log_step = coarsest
    if excess(coarsest) > 0:
        log_step = brentq(excess, finest, coarsest, xtol=_STEP_TOLERANCE)
    return _rounded(model, math.exp(log_step), setting.threshold)


def _rounding_error(sizes: Tucker, step: float, threshold: float) -> float:
    """The squared error that `_rounded` adds to a model whose numbers have these sizes."""
    multiples = sizes.core / step
    core = np.floor(multiples + (1 - threshold))
    error = energy(multiples - core)
    for factor, norms in zip(sizes.factors, slice_norms(core), strict=True):
        multiples = factor * norms
        error += energy(multiples - np.floor(multiples + (1 - threshold)))
    return error * step**2


def _rounded(model: Unrounded, step: float, threshold: float) -> RoundedTucker:
    """Round the core and the factors, and drop the components that become zero."""

    def integers(multiples: np.ndarray) -> np.ndarray:
        return np.trunc(multiples + np.copysign(1 - threshold, multiples))

    core = integers(model.numbers.core / step)
    columns = model.numbers.factors
    bases = model.bases
    while True:
        pairs = zip(columns, slice_norms(core), strict=True)
        factors = [integers(factor * norms).astype(np.int64) for factor, norms in pairs]
        kept = [np.count_nonzero(factor, axis=0) > 0 for factor in factors]
        largest = np.unravel_index(np.abs(core).argmax(), core.shape)
        for mask, component in zip(kept, largest, strict=True):
            mask[component] = True
        if all(mask.all() for mask in kept):
            return RoundedTucker(step, core.astype(np.int64), factors, bases)
        core = core[np.ix_(*kept)]
        columns = [factor[:, mask] for factor, mask in zip(columns, kept, strict=True)]
        bases = [numbers[mask] for numbers, mask in zip(bases, kept, strict=True)]
