"""Alternating least squares for any model that is linear in each of its arrays.

A model is a list of arrays here, and its error is a squared error of a tensor whose norm is 1.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

Arrays = list[np.ndarray]
# One sweep: it replaces each array in turn, and gives the model and its error after each.
Sweep = Callable[[Arrays], Iterator[tuple[Arrays, float]]]

_ROUNDING = 1e-14  # a gain that says nothing
_FIRST_ROUND = 15  # sweeps


class Descent:
    """Sweeps with Nesterov's momentum, which starts afresh whenever it overshoots.

    It has settled when `patience` sweeps gain less than `tolerance` each. That is a share of the
    error, or of the captured energy if that is less.
    """

    def __init__(
        self, sweep: Sweep, start: Arrays, non_negative: bool, tolerance: float, patience: int
    ) -> None:
        self._sweep, self._non_negative = sweep, non_negative
        self._tolerance, self._patience = tolerance, patience
        self.best = self._previous = start
        self._errors, self._streak = [math.inf], 0
        self._overshot = False

    @property
    def error(self) -> float:
        return self._errors[-1]

    @property
    def settled(self) -> bool:
        if self._overshot and self._patience == 1:  # That sweep says nothing of the next.
            return False
        latest = self._errors[-1 - self._patience :]
        change = max(latest) - min(latest)
        return change < math.inf and is_small(change, self.error, self._patience * self._tolerance)

    @property
    def sweeps(self) -> int:
        return len(self._errors) - 1

    def step(self, updates: int | None = None) -> list[float]:
        """One sweep, or only its first updates. It returns the error after each."""
        errors = []
        for arrays, error in itertools.islice(self._sweep(self._ahead()), updates):  # noqa: B007
            errors.append(error)
        self._overshot = self._streak >= 2 and errors[-1] >= self.error
        self._streak = self._streak + 1 if errors[-1] < self.error else 0
        if self._overshot:
            self._errors.append(self.error)
        else:  # A plain sweep raises the error only where a penalty asks for that.
            self._previous = self.best
            self.best = arrays
            self._errors.append(errors[-1])
        return errors

    def run(self, sweeps: int) -> None:
        for _ in range(sweeps):
            if self.settled:
                return
            self.step()

    def _ahead(self) -> Arrays:
        if self._streak < 2:
            return self.best
        momentum = (self._streak - 1) / (self._streak + 2)
        ahead = [now - before for now, before in zip(self.best, self._previous, strict=True)]
        for array, now in zip(ahead, self.best, strict=True):
            array *= momentum
            array += now
            if self._non_negative:
                np.maximum(array, 0.0, out=array)
        return ahead


def is_small(gain: float, error: float, tolerance: float) -> bool:
    return gain <= tolerance * min(error, 1 - error) + _ROUNDING


def race(starts: Iterable[Descent], sweeps: int) -> Descent:
    """Drop the worse half after each round, and give the winner up to `sweeps` more."""
    field, length = list(starts), _FIRST_ROUND
    while len(field) > 1:
        for descent in field:
            descent.run(min(length, sweeps))
        # Errors that differ by rounding alone count as equal, so that every engine picks alike.
        field.sort(key=lambda descent: round(descent.error, 9))
        field, length = field[: len(field) // 2], length * 3 // 2
    field[0].run(sweeps)
    return field[0]


def longest_first(shape: Sequence[int]) -> list[int]:
    """The order of a sweep. The longest mode is first, as a start knows least of it."""
    return sorted(range(len(shape)), key=lambda mode: -shape[mode])


def replaced(arrays: Arrays, place: int, array: np.ndarray) -> Arrays:
    return [*arrays[:place], array, *arrays[place + 1 :]]


def error_after(
    rows: np.ndarray, gram_of_rows: np.ndarray, gram: np.ndarray, products: np.ndarray
) -> float:
    """||X - M||^2 = 1 - 2 <X, M> + ||M||^2, from the normal equations of M's newest factor."""
    inner = np.einsum("ir,ir->", rows, products)
    return max(0.0, float(1 - 2 * inner + np.vdot(gram_of_rows, gram)))
