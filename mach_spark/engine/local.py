"""The local engine: datasets worked on by threads of this process."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import ThreadpoolController

from mach_spark.engine.base import AUTOMATIC, Budget, Dataset, Engine, ForcedRoutes, T, U
from mach_spark.engine.machine import release_free_memory, usable_cores, visible_cores
from mach_spark.engine.progress import Progress
from mach_spark.engine.spill import Handle, MemoryPool, SpillCache

Partition = Callable[[], Iterable[T]]

KEPT_SHARE = 0.5  # of the budget holds data between scans; the rest is workspace
_THREAD_BYTES = 128 << 20  # to decode a block and work on it
_RUN_PARTITIONS = 24
_REUSED_BYTES = 16 << 20


@functools.cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def within_quota() -> Iterator[None]:
    """Keep BLAS and Arrow to a container's share of the cores. They size themselves by the host."""
    if (cores := usable_cores()) == visible_cores():
        yield
        return
    before = pa.cpu_count()
    pa.set_cpu_count(min(before, cores))
    now = min((pool["num_threads"] for pool in thread_pools().info()), default=cores)
    try:
        with thread_pools().limit(limits=min(now, cores)):
            yield
    finally:
        pa.set_cpu_count(before)


class LocalEngine(Engine):
    name = "local"
    shares_memory = True

    def __init__(
        self, memory: int, threads: int | None = None, forced: ForcedRoutes = AUTOMATIC
    ) -> None:
        super().__init__(forced)
        slots = threads or max(1, min(usable_cores(), memory // 4 // _THREAD_BYTES))
        self.budget = Budget(driver=memory, task=memory // 2 // slots, slots=slots, result=memory)
        self.memory_pool = MemoryPool(int(memory * KEPT_SHARE))
        self._pool = ThreadPoolExecutor(slots, thread_name_prefix="mach-spark")
        # Once glibc has freed this much at a time, it reuses smaller arrays' pages. Fresh ones
        # cost more than the work on them.
        np.empty(_REUSED_BYTES, np.uint8)

    def make_room(self, nbytes: int) -> None:
        left = max(0, self.budget.driver - nbytes)
        if left < self.memory_pool.size:
            self.memory_pool.shrink(left)
            release_free_memory()

    def driver(self) -> Engine:
        if not self.forced.join:
            return self
        unforced = copy.copy(self)  # with the same threads and memory
        unforced.forced = AUTOMATIC
        return unforced

    def distribute(self, items: Sequence[T], entries: int = 0) -> LocalDataset[T]:
        return LocalDataset(self, [functools.partial(iter, (item,)) for item in items])

    def broadcast(self, value: T) -> AbstractContextManager[Callable[[], T]]:
        return nullcontext(lambda: value)

    def close(self) -> None:
        self._pool.shutdown()

    def run(
        self, partitions: Sequence[Partition[T]], task: Callable[[Iterator[tuple[int, T]]], U]
    ) -> list[U]:
        """Give each thread's `task` a stream of (partition number, element).

        A thread's share is fixed, so sums are taken in the same order in every run.
        """
        threads = max(1, min(self.budget.slots, len(partitions)))
        progress, done, failed = Progress(), itertools.count(1), threading.Event()

        def stream(first: int) -> Iterator[tuple[int, T]]:
            for number in range(first, len(partitions), threads):
                if failed.is_set():
                    return
                yield from ((number, item) for item in partitions[number]())
                finished = next(done)
                if first == 0:
                    progress.show(finished, len(partitions))

        def work(first: int) -> U:
            try:
                return task(stream(first))
            except BaseException:
                failed.set()
                raise

        try:
            if threads == 1:
                return [work(0)]
            with thread_pools().limit(limits=1):
                others = [self._pool.submit(work, first) for first in range(1, threads)]
                try:
                    own = work(0)
                finally:
                    rest = [future.result() for future in others]
                return [own, *rest]
        finally:
            progress.close()


class LocalDataset(Dataset[T]):
    def __init__(
        self, engine: LocalEngine, partitions: Sequence[Partition[T]], seams: Sequence[int] = ()
    ) -> None:
        self._engine, self._partitions, self._seams = engine, partitions, seams
        self._kept: dict[int, list[Handle]] = {}

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> LocalDataset[U]:
        def mapped(partition: Partition[T]) -> Iterator[U]:
            for item in partition():
                yield from function(item)

        partitions = [functools.partial(mapped, partition) for partition in self._partitions]
        return LocalDataset(self._engine, partitions, self._seams)

    def map_runs(self, function: Callable[[Iterable[T]], Iterable[U]]) -> LocalDataset[U]:
        def run(partitions: Sequence[Partition[T]]) -> Iterable[U]:
            return function(item for partition in partitions for item in partition())

        # Runs are cut within each side of a union, as its partitions may be of another size.
        slots, cuts = self._engine.budget.slots, {0}
        for start, stop in itertools.pairwise([0, *self._seams, len(self._partitions)]):
            runs = slots * math.ceil((stop - start) / slots / _RUN_PARTITIONS)
            cuts |= {start + (stop - start) * number // runs for number in range(1, runs + 1)}
        shares = (self._partitions[slice(*span)] for span in itertools.pairwise(sorted(cuts)))
        return LocalDataset(self._engine, [functools.partial(run, share) for share in shares])

    def union(self, other: Dataset[T]) -> LocalDataset[T]:
        assert isinstance(other, LocalDataset)
        own = len(self._partitions)
        seams = [*self._seams, own, *(own + seam for seam in other._seams)]
        return LocalDataset(self._engine, [*self._partitions, *other._partitions], seams)

    def fold(
        self, zero: Callable[[], U], add: Callable[[U, T], object], merge: Callable[[U, U], U]
    ) -> U:
        def task(items: Iterable[T]) -> U:
            total = zero()
            for item in items:
                add(total, item)
            return total

        return functools.reduce(merge, self.per_task(task))

    def per_task(self, task: Callable[[Iterable[T]], U]) -> list[U]:
        return self._engine.run(self._partitions, lambda own: task(item for _, item in own))

    def collect(self) -> list[T]:
        numbered = itertools.chain.from_iterable(self._engine.run(self._partitions, list))
        return [item for _, item in sorted(numbered, key=lambda pair: pair[0])]

    def in_order(self) -> Iterator[T]:
        for partition in self._partitions:
            yield from partition()

    def _shuffle(self: LocalDataset[Any], gather: Callable[[Iterator[Any]], Any]) -> LocalDataset:
        store = SpillCache(self._engine.memory_pool)
        groups: dict[Any, list[Handle]] = {}
        for key, handle in self.map(lambda kv: (kv[0], store.keep_or_spill(kv[1]))).collect():
            groups.setdefault(key, []).append(handle)

        def partition(key: Any) -> list[tuple[Any, Any]]:
            return [(key, gather(handle() for handle in groups[key]))]

        return LocalDataset(self._engine, [functools.partial(partition, k) for k in sorted(groups)])

    def group_by_key(self, partitions: int) -> LocalDataset[tuple[Any, list[Any]]]:
        return self._shuffle(list)

    def reduce_by_key(self, add: Callable[[Any, Any], Any], partitions: int) -> LocalDataset[T]:
        return self._shuffle(functools.partial(functools.reduce, add))

    def join(
        self: LocalDataset[Any], pairs: Sequence[tuple[Hashable, U]]
    ) -> Dataset[tuple[Any, tuple[Any, U]]]:
        table = dict(pairs)
        return self.map(lambda pair: (pair[0], (pair[1], table[pair[0]])))

    def cache(self, *, spill: bool = True) -> LocalDataset[T]:
        store, partitions = SpillCache(self._engine.memory_pool), self._partitions
        keep = store.keep_or_spill if spill else store.keep
        kept: dict[int, list[Handle]] = {}

        def remembered(number: int) -> Iterator[T]:
            if number in kept:
                yield from (handle() for handle in kept[number])
                return
            handles: list[Handle] | None = []
            for item in partitions[number]():
                handle = None if handles is None else keep(item)
                handles = None if handles is None or handle is None else [*handles, handle]
                yield item
            if handles is not None:
                kept[number] = handles

        readers = [functools.partial(remembered, number) for number in range(len(partitions))]
        cached = LocalDataset(self._engine, readers, self._seams)
        cached._kept = kept
        return cached

    def release(self) -> None:
        self._kept.clear()
