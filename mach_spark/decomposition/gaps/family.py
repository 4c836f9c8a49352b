"""What the search needs of a kind of model, and how any of them is swept until it settles."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mach_spark.decomposition.descent import Arrays, Descent, Sweep
from mach_spark.decomposition.gaps.rows import RowSolver
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.form import Form
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.geometry import Shape

PLAIN_PENALTY = 1.0  # which takes the prior at its word


class Effort(NamedTuple):
    """A fit ends when `patience` sweeps change its squared error by less than `tolerance` each."""

    tolerance: float
    patience: int
    most_sweeps: int


FINAL = Effort(3e-4, 3, 100)
TRIAL = Effort(2e-3, 2, 100)
ROUGH = Effort(3e-4, 3, 8)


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
    def start(self, tensor: Tensor, ranks: Shape) -> Arrays:
        """A rough model that knows no other cells than these."""

    @abstractmethod
    def resized(self, tensor: Tensor, arrays: Arrays, ranks: Shape) -> Arrays:
        """A start at other ranks, from a fit of the same cells."""

    @abstractmethod
    def sweep(self, solver: RowSolver) -> Sweep:
        """Improve each array once."""

    @abstractmethod
    def offset_ranks(self, shape: Shape) -> Shape:
        """The least ranks that have room for offsets."""

    @abstractmethod
    def highest_ranks(self, tensor: Tensor) -> Shape:
        """The most that `auto` tries."""

    def ready_for(self, tensor: Tensor, ranks: Shape, penalty: float) -> Arrays:
        """A start that a strong penalty won't wreck, by taking all that it misses for noise."""
        start = self.start(tensor, ranks)
        if penalty <= PLAIN_PENALTY:
            return start
        return self.settled(tensor, start, PLAIN_PENALTY, ROUGH).best

    def settled(self, tensor: Tensor, start: Arrays, penalty: float, effort: Effort) -> Descent:
        """Sweep until the error has settled, or the effort is spent."""
        sweep = self.sweep(RowSolver(tensor, self.form(start), penalty, self.options))
        non_negative = self.options.non_negative
        descent = Descent(sweep, start, non_negative, effort.tolerance, effort.patience)
        descent.run(effort.most_sweeps)
        return descent


def ranks_of(arrays: Arrays) -> Shape:
    return tuple(factor.shape[1] for factor in arrays[:-1])


def given_penalty(options: FitOptions) -> float | None:
    """None if the penalty is to be chosen."""
    return None if options.penalty == "auto" else float(options.penalty)


def fixed_penalty(options: FitOptions) -> float:
    """The penalty of a fit that can't choose one."""
    penalty = given_penalty(options)
    return PLAIN_PENALTY if penalty is None else penalty
