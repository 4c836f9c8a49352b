"""A window of new data, as the update of any kind of model takes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block


@dataclass(frozen=True)
class Rescaling:
    """The old data is `gain` * z + `shift` in the new scaling, where it was z in the old one.

    The tables are in the old model's indices, and have length 1 in all modes but `modes`.
    """

    modes: tuple[int, ...]
    gain: np.ndarray
    shift: np.ndarray
    count: np.ndarray  # of the old entries
    total: np.ndarray  # of the old entries, in the new scaling


@dataclass(frozen=True)
class Past:
    """The data that the model stands for, less the cells that the window replaces."""

    entries: int
    norm: float  # in the new scaling
    seen: np.ndarray  # which of the old model's steps have had data
    rescaling: Rescaling | None


@dataclass(frozen=True)
class Window:
    """New entries in the new scaling, and for each of their indices that in the widened model."""

    tensor: Tensor
    sample: Tensor | None
    positions: list[np.ndarray]
    time: int
    past: Past
    replaces: Callable[[Block], np.ndarray] | None  # which values take the place of earlier ones
    max_rank: int | None  # up to which ranks may rise to keep the model's `max_error`
    sample_steps: np.ndarray | None = None  # if the sample is whole steps and has only those

    def sampled(self) -> "Window":
        """Return the window that the sample makes."""
        assert self.sample is not None
        positions = list(self.positions)
        if self.sample_steps is not None:
            positions[self.time] = positions[self.time][self.sample_steps]
        return replace(self, tensor=self.sample, positions=positions, sample=None)
