"""What the parts of the dense detector hand to each other for one block of steps.

Arrays of cells are (steps, hosts, series of a host).
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.clock import Clock
from mach_spark.tensor.kernels.ranking import find_maxima

NORMAL_AFTER = 96  # steps: the default of `--normal-after`


@dataclass(frozen=True)
class Rules:
    """What holds for every host in a window."""

    clock: Clock
    normal_after: int | None = None  # as the user gave it
    counts: bool = False  # whether values are stabilized counts, in which absent means zero
    severity: bool = True  # whether levels can be critical. Those of the fleet's median cannot.

    @property
    def least_noise(self) -> float:
        """The noise that is known beforehand: half that of Poisson counts."""
        return 0.5 if self.counts else 0.0

    @property
    def day(self) -> int:
        """The steps that count as a day of memory. Long steps get longer days, to have enough."""
        return max(self.clock.day, NORMAL_AFTER)

    @property
    def lasting(self) -> int:
        """The steps for which a change must last to become the new normal."""
        return self.normal_after or NORMAL_AFTER

    @property
    def longest_outage(self) -> int:
        """The steps for which a silence, or a fall to zero, must last to become the new normal."""
        return self.normal_after or constants.ROUTINE * self.day


@dataclass
class ValueBlock:
    """The values of consecutive steps in the data's units, with NaN in absent cells."""

    steps: np.ndarray
    times: np.ndarray  # local, in nanoseconds
    values: np.ndarray
    present: np.ndarray = field(init=False)  # which cells have a value

    def __post_init__(self) -> None:
        self.present = ~np.isnan(self.values)


@dataclass(frozen=True)
class Deviations:
    """How far each value is from its series' baseline. This is what terms are made of."""

    steps: np.ndarray
    times: np.ndarray
    judged: np.ndarray  # false where a value is absent, has no baseline or is part of a rhythm
    sizes: np.ndarray  # in units of `noise`, compressed; 0 where not judged
    errors: np.ndarray  # the same in units of the baseline's scale
    noise: np.ndarray  # (hosts, series), in units of the baseline's scale
    floor: np.ndarray  # the least noise, likewise
    doubt: np.ndarray  # the factor by which variances about the baseline may be too small


@functools.cache
def _ones(length: int) -> np.ndarray:
    return np.ones(length, np.float32)


def summed(cells: np.ndarray) -> np.ndarray:
    """Return the sum over each host's series. BLAS is far quicker than NumPy on a short axis."""
    length = cells.shape[-1]
    return (cells.reshape(-1, length) @ _ones(length)).reshape(cells.shape[:-1])


def highest(cells: np.ndarray) -> np.ndarray:
    """Return the maximum over each host's series."""
    maxima = np.empty(cells.shape[:-1], np.float32)
    find_maxima(cells.reshape(-1, cells.shape[-1]), maxima.reshape(-1))
    return maxima


def masked(cells: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the cells with 0 outside a mask. They are not copied if nothing is outside."""
    return cells if mask.all() else np.where(mask, cells, np.float32(0))


def counted(mask: np.ndarray) -> np.ndarray:
    """Return how many of each series' cells are in a mask."""
    if mask.all():
        return np.full(mask.shape[1:], len(mask), np.float32)
    return mask.sum(axis=0, dtype=np.float32)


def last_present(present: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return each series' last step in a mask of cells, or NEVER."""
    last = np.full(present.shape[1:], steps[-1])
    if (quiet := ~present[-1]).any():
        backwards = present[::-1, quiet]
        last[quiet] = np.where(backwards.any(axis=0), steps[::-1][backwards.argmax(axis=0)], NEVER)
    return last


def any_series(mask: np.ndarray) -> np.ndarray:
    """Return whether a mask of cells is true for any of each host's series."""
    if np.count_nonzero(mask) in (0, mask.size):
        return mask[..., 0].copy()
    return summed(mask) > 0
