"""Sparse counts with power-law popularity in every mode, and planted communities."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.synthetic.random_numbers import uniform
from mach_spark.synthetic.workload import Workload, indexed
from mach_spark.tensor.geometry import Shape

COMMUNITIES = 8
_POPULARITY = 0.9  # the index of rank r has entries in proportion to r^-0.9
_INTENSITY = 0.3  # and they are large in proportion to r^-0.3
_LARGEST_MEAN = 400.0


class Sparse(Workload):
    """Each index of the first mode is in a community, which has its own favourites in the others.

    Entries are dealt out mode by mode, each slice getting its share but never more than it has
    cells. So coordinates are distinct, with no need to remember which are taken.
    """

    def __init__(self, shape: Shape, entries: int, seed: int) -> None:
        self.shape, self._entries, self._seed = shape, entries, seed
        random = np.random.default_rng(seed)
        self._orders = [random.permutation(length).astype(np.int32) for length in shape]
        self._turns = [random.integers(length, size=COMMUNITIES) for length in shape]
        ranks: list[np.ndarray] = [self._orders[0], *(np.arange(length) for length in shape[1:])]
        weights = [(rank + 1.0) ** -_POPULARITY for rank in ranks]
        totals = [np.concatenate([[0.0], np.cumsum(weight)]) for weight in weights]
        self._cumulative = [total / total[-1] for total in totals]
        self._top_share = [1 / total[-1] for total in totals]

    @property
    def entries(self) -> int:
        return self._entries

    def facts(self) -> dict[str, Any]:
        return {"communities": COMMUNITIES}

    def rows(self, numbers: np.ndarray) -> pa.Table:
        place, count = numbers, np.full(len(numbers), self.entries)
        first, place, count = self._deal(0, place, count, numbers - place)
        rank, community = np.divmod(self._orders[0][first], COMMUNITIES)
        indices, obscurity = [first], rank + 1.0
        for mode, length in enumerate(self.shape[1:], 1):
            rank, place, count = self._deal(mode, place, count, numbers - place)
            indices.append(self._orders[mode][(rank + self._turns[mode][community]) % length])
            obscurity *= rank + 1.0
        noise = 0.5 + uniform(numbers, self._seed, 0)
        return indexed(indices, 1 + np.floor(_LARGEST_MEAN * obscurity**-_INTENSITY * noise))

    def _deal(
        self, mode: int, place: np.ndarray, count: np.ndarray, group: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For entry `place` of a group of `count`: its slice, its place there, and their count."""
        length, cumulative = self.shape[mode], self._cumulative[mode]
        room = float(min(math.prod(self.shape[mode + 1 :]), self.entries))
        # Where the most popular slice would overflow, part of the group is spread evenly.
        excess = max(self._top_share[mode] - 1 / length, 1e-300)
        skewed = np.minimum(count, 0.99 * (room - count / length) / excess)
        even = (count - skewed) / length
        offset = 0.001 + 0.998 * uniform(group, self._seed, 1 + mode)

        def before(index: np.ndarray) -> np.ndarray:
            return (skewed * cumulative[index] + even * index + offset).astype(np.int64)

        found = np.zeros(len(place), np.int64)
        for bit in reversed(range((length - 1).bit_length())):
            tried = np.minimum(found + (1 << bit), length - 1)
            found = np.where(before(tried) <= place, tried, found)
        start = before(found)
        return found, place - start, before(found + 1) - start
