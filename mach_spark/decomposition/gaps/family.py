"""What the search needs of a kind of model, and how any of them is swept until it settles."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mach_spark.decomposition.descent import Arrays, Descent, Sweep
from mach_spark.decomposition.gaps.rows import RowSolver
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import Form, residual_energy
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.geometry import Shape

PLAIN_PENALTY = 1.0  # the weight that Bayes' rule gives the prior
_ROUNDING = 1e-14  # of a squared error, as a share of the squared norm
_RENEWALS = 8
_RENEWED = 0.9  # A renewal is kept if it leaves less than this share of the squared error.
_HIGHEST_RANKS = (16, 48)  # for `auto`, which within these keeps a scan to `_WORK`
_WORK = 1 << 31  # multiplications


class Effort(NamedTuple):
    """A fit ends when `patience` sweeps change its squared error by less than `tolerance` each."""

    tolerance: float
    patience: int
    most_sweeps: int


FINAL = Effort(3e-4, 3, 100)
TRIAL = Effort(2e-3, 2, 100)
ROUGH = Effort(2e-3, 2, 8)


@dataclass(frozen=True)
class Family(ABC):
    """A kind of model. Its arrays are the factors, and last the core or the weights.

    With `offsets`, some columns of the factors are held constant, so that the model contains a sum
    of one offset for each label of each mode. They count towards the ranks.
    """

    options: FitOptions
    offsets: bool = False
    shares_rank: ClassVar[bool] = False  # whether all modes have the same

    @abstractmethod
    def form(self, arrays: Arrays) -> Form: ...

    @abstractmethod
    def first_guess(self, tensor: Tensor, ranks: Shape) -> Arrays:
        """A model that knows no other cells than these."""

    @abstractmethod
    def extended(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        """The strongest patterns of a model and of what it misses, at the same or higher ranks."""

    @abstractmethod
    def reduced(self, arrays: Arrays, ranks: Shape) -> Arrays:
        """The strongest patterns of a model, at lower ranks."""

    @abstractmethod
    def sweep(self, solver: RowSolver) -> Sweep:
        """Improve each array once."""

    @abstractmethod
    def offset_ranks(self, shape: Shape) -> Shape:
        """The least ranks that have room for offsets."""

    @abstractmethod
    def highest_ranks(self, tensor: Tensor) -> Shape:
        """The most that `auto` tries."""

    def start(self, tensor: Tensor, ranks: Shape) -> Arrays:
        """A rough fit, from the beginning."""
        return self._renewed(tensor, self.first_guess(tensor, ranks))

    def resized(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        """A start at other ranks, from a fit of the same cells."""
        if np.less_equal(ranks, ranks_of(arrays)).all():
            return self.reduced(arrays, ranks)
        return self._renewed(tensor, self.extended(tensor, arrays, ranks))

    def _renewed(self, tensor: Tensor, arrays: Arrays) -> Arrays:
        """Sweep, and swap in the patterns of the residual for as long as that gains.

        At first, all that is yet to be learnt looks like noise, and the prior shrinks the weak
        components away for good. They stand out in the residual once the strong ones are fitted.
        """
        for _ in range(_RENEWALS):
            descent = self.roughly(tensor, arrays)
            arrays = self.extended(tensor, descent.best, ranks_of(arrays))
            error = residual_energy(tensor, self.form(arrays)) / tensor.norm**2
            if error >= _RENEWED * descent.error - _ROUNDING:
                return descent.best
        return arrays

    def roughly(self, tensor: Tensor, start: Arrays, effort: Effort = ROUGH) -> Descent:
        """A few sweeps under a penalty that is mild enough for a start."""
        return self.settled(tensor, start, min(PLAIN_PENALTY, fixed_penalty(self.options)), effort)

    def settled(self, tensor: Tensor, start: Arrays, penalty: float, effort: Effort) -> Descent:
        """Sweep until the error has settled, or the effort is spent."""
        sweep = self.sweep(RowSolver(tensor, self.form(start), penalty, self.options))
        non_negative = self.options.non_negative
        descent = Descent(sweep, start, non_negative, effort.tolerance, effort.patience)
        descent.run(effort.most_sweeps)
        return descent


def affordable_rank(tensor: Tensor) -> int:
    """The highest rank that `auto` tries. A row's equations cost its square for each entry."""
    return int(np.clip(math.sqrt(_WORK / tensor.entries), *_HIGHEST_RANKS))


def ranks_of(arrays: Arrays) -> Shape:
    return tuple(factor.shape[1] for factor in arrays[:-1])


def given_penalty(options: FitOptions) -> float | None:
    """None if the penalty is to be chosen."""
    return None if options.penalty == "auto" else float(options.penalty)


def fixed_penalty(options: FitOptions) -> float:
    """The penalty of a fit that can't choose one."""
    penalty = given_penalty(options)
    return PLAIN_PENALTY if penalty is None else penalty
