"""The engine interface: the few RDD operations that the algorithms are written against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mach_spark import words
from mach_spark.engine.progress import log
from mach_spark.errors import OverBudget

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Budget:
    """The bytes that Python may use, and how many tasks run at once."""

    driver: int
    task: int
    slots: int
    result: int  # the most that one job may send to the driver

    def check_memory(self, nbytes: float, what: str, advice: str) -> None:
        """Refuse a job, before it allocates, that needs more than the driver has."""
        if nbytes > self.driver:
            need = (
                f"{what} would need about {words.size(nbytes)}, more than the memory budget of "
                f"{words.size(self.driver)}"
            )
            raise OverBudget(f"{need}; raise `--memory` or {advice}", need=need)


@dataclass(frozen=True)
class ForcedRoutes:
    """The distributed routes that the user asks for, whatever the planner would choose."""

    mllib: bool = False
    join: bool = False


AUTOMATIC = ForcedRoutes()


class Dataset(ABC, Generic[T]):
    """A lazy, partitioned collection. Elements are whole blocks, never single entries."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Dataset[U]: ...

    def map(self, function: Callable[[T], U]) -> Dataset[U]:
        return self.flat_map(lambda item: (function(item),))

    def filter(self, keep: Callable[[T], bool]) -> Dataset[T]:
        return self.flat_map(lambda item: (item,) if keep(item) else ())

    @abstractmethod
    def map_runs(self, function: Callable[[Iterable[T]], Iterable[U]]) -> Dataset[U]:
        """Like `flat_map`, but `function` is given runs of neighbouring elements."""

    @abstractmethod
    def union(self, other: Dataset[T]) -> Dataset[T]: ...

    @abstractmethod
    def fold(
        self, zero: Callable[[], U], add: Callable[[U, T], object], merge: Callable[[U, U], U]
    ) -> U:
        """Each task changes its own `zero()` with `add`; the results are merged."""

    @abstractmethod
    def per_task(self, task: Callable[[Iterable[T]], U]) -> list[U]:
        """What `task` returns for each share of the elements."""

    @abstractmethod
    def collect(self) -> list[T]: ...

    @abstractmethod
    def in_order(self) -> Iterator[T]:
        """Like `collect`, but the driver need hold only one element at a time."""

    def fetch(self, partitions: int) -> Iterable[T]:
        """For (key, value) elements with keys below `partitions`: like `collect`, but the driver
        is sent the elements of one key at a time, and so need not hold them all at once.
        """
        return self.collect()

    @abstractmethod
    def group_by_key(self, partitions: int) -> Dataset[tuple[Any, list[Any]]]:
        """For (key, value) elements: each key with its values."""

    @abstractmethod
    def reduce_by_key(self, add: Callable[[Any, Any], Any], partitions: int) -> Dataset[T]:
        """For (key, value) elements: each key with the sum of its values."""

    @abstractmethod
    def join(self, pairs: Sequence[tuple[Hashable, U]]) -> Dataset[tuple[Any, tuple[Any, U]]]:
        """For (key, value) elements: each with the value that `pairs` has for its key."""

    @abstractmethod
    def cache(self, *, spill: bool = True) -> Dataset[T]:
        """Keep elements once computed. Past the budget they go to disk, or are computed anew."""

    @abstractmethod
    def release(self) -> None:
        """Free what `cache` kept."""


class Engine(ABC):
    """Runs work on datasets. Closing it frees all that it cached."""

    name: str
    budget: Budget
    shares_memory: bool  # whether tasks see the driver's objects, not copies of them

    def __init__(self, forced: ForcedRoutes) -> None:
        self.forced = forced
        self._announced: set[str] = set()

    def announce(self, route: str) -> None:
        """Log a route and its reason, the first time that it is taken."""
        if route not in self._announced:
            self._announced.add(route)
            log.info("route: %s", route)

    def make_room(self, nbytes: int) -> None:  # noqa: B027
        """Leave the driver so much memory for its own arrays, if cached blocks compete for it."""

    @abstractmethod
    def driver(self) -> Engine:
        """The engine for what has been collected to this process."""

    @abstractmethod
    def distribute(self, items: Sequence[T], entries: int = 0) -> Dataset[T]:
        """A dataset of these items, which stand for about `entries` entries of work."""

    @abstractmethod
    def broadcast(self, value: T) -> AbstractContextManager[Callable[[], T]]:
        """Send a value to all tasks, which get it by calling the function yielded."""

    @abstractmethod
    def close(self) -> None: ...
