"""Groups of arrays with named axes, which can be cut, widened and stored together."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

import numpy as np

NEVER = -(1 << 60)  # in place of a step
Sizes = Mapping[str, int]  # the length of each axis


def array(axes: str, start: float = 0, dtype: type = np.float32) -> Any:
    """Declare an array of `Arrays` by the names of its axes and the value that it starts at."""
    return field(metadata={"axes": tuple(axes.split()), "start": start, "dtype": dtype})


def step_array(axes: str) -> Any:
    """Declare an array of `Arrays` that holds steps."""
    return array(axes, NEVER, np.int64)


def part(kind: type[Arrays]) -> Any:
    """Declare a field of `Arrays` that is another group of arrays."""
    return field(metadata={"kind": kind})


_members: Callable[[type], tuple[Field[Any], ...]] = functools.cache(fields)


@dataclass(eq=False)
class Arrays:
    """A dataclass whose fields are declared by `array` and `part`."""

    @classmethod
    def blank(cls, sizes: Sizes) -> Self:
        """Make every array at its starting value."""
        made: dict[str, Any] = {}
        for member in _members(cls):
            spec = member.metadata
            if "kind" in spec:
                made[member.name] = spec["kind"].blank(sizes)
            else:
                shape = [sizes[axis] for axis in spec["axes"]]
                made[member.name] = np.zeros(shape, spec["dtype"])  # takes no memory until written
                if spec["start"]:
                    made[member.name][...] = spec["start"]
        return cls(**made)

    @classmethod
    def combine(cls, groups: Sequence[Self], function: Callable[..., np.ndarray]) -> Self:
        """Make each array as `function(axes, *arrays)` of the same array in all the groups."""
        made: dict[str, Any] = {}
        for member in _members(cls):
            values = [getattr(group, member.name) for group in groups]
            if "kind" in member.metadata:
                made[member.name] = member.metadata["kind"].combine(values, function)
            else:
                made[member.name] = function(member.metadata["axes"], *values)
        return cls(**made)

    @classmethod
    def joined(cls, groups: Sequence[Self], axis: str = "rows") -> Self:
        """Concatenate groups along an axis that all their arrays have."""
        return cls.combine(groups, lambda axes, *arrays: np.concatenate(arrays, axes.index(axis)))

    def walk(self, prefix: str = "") -> Iterator[tuple[str, tuple[str, ...], np.ndarray]]:
        """Yield the dotted name, the axes and the values of every array."""
        for member in _members(type(self)):
            value = getattr(self, member.name)
            if "kind" in member.metadata:
                yield from value.walk(f"{prefix}{member.name}.")
            else:
                yield f"{prefix}{member.name}", member.metadata["axes"], value

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        lengths = (zip(axes, values.shape, strict=True) for _, axes, values in self.walk())
        return {axis: length for pairs in lengths for axis, length in pairs}

    @property
    def nbytes(self) -> int:
        """The bytes of all the arrays."""
        return sum(values.nbytes for _, _, values in self.walk())

    def copy(self) -> Self:
        """Return a copy that shares no memory."""
        return self.combine([self], lambda _, values: values.copy())

    def take(self, index: np.ndarray, axis: str = "rows") -> Self:
        """Return a copy with some indices of an axis that all the arrays have."""
        return self.combine([self], lambda axes, values: values.take(index, axes.index(axis)))

    def between(self, start: int, stop: int, axis: str = "rows") -> Self:
        """Return views of a range of an axis that all the arrays have."""
        span = slice(start, stop)
        return self.combine(
            [self], lambda axes, values: values[(slice(None),) * axes.index(axis) + (span,)]
        )

    def put(self, other: Self, **places: np.ndarray) -> None:
        """Write `other` at these indices of some axes. An array that is empty here stays so."""
        for (_, axes, target), (_, _, source) in zip(self.walk(), other.walk(), strict=True):
            chosen = [number for number, axis in enumerate(axes) if axis in places]
            if not target.size or not source.size:
                continue
            if len(chosen) == 1:
                index: Any = (slice(None),) * chosen[0] + (places[axes[chosen[0]]],)
                target[index] = source
            else:
                spans = zip(axes, target.shape, strict=True)
                target[np.ix_(*(places.get(axis, np.arange(n)) for axis, n in spans))] = source

    def adopt(self, other: Self, series: np.ndarray, hosts: np.ndarray) -> None:
        """Copy from `other` what belongs to a mask of series, and what belongs to a mask of hosts.

        An array belongs to series if its last axes are hosts and series.
        """
        for (_, axes, target), (_, _, source) in zip(self.walk(), other.walk(), strict=True):
            if axes[-2:] == ("hosts", "series"):
                np.copyto(target, source, where=series)
            else:
                after = len(axes) - 1 - axes.index("hosts")
                np.copyto(target, source, where=hosts.reshape(-1, *[1] * after))
