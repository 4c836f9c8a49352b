"""The Spark engine: datasets are RDDs of columnar blocks."""

from __future__ import annotations

import itertools
import math
import re
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyspark import RDD, StorageLevel
from pyspark.sql import SparkSession

from mach_spark import errors
from mach_spark.engine.base import AUTOMATIC, Budget, Dataset, Engine, ForcedRoutes, T, U
from mach_spark.engine.local import LocalEngine, thread_pools
from mach_spark.engine.machine import INTERPRETER, MIB, release_free_memory
from mach_spark.engine.progress import Progress
from mach_spark.engine.spark.refusals import packing_refusals, unpack_refusal
from mach_spark.engine.spark.resources import resources

# A task streams its blocks, so its size bounds the work lost to a retry, not its memory.
_TASK_ENTRIES = 1 << 26
_FLAT_REDUCE_PARTITIONS = 8
_OUT_OF_HEAP = "Spark's JVM ran out of memory; raise --memory, or the driver's or executors' heap"
_READING = re.compile(r"while reading file (\S+?)\.?\s")


class SparkEngine(Engine):
    name = "spark"
    shares_memory = False

    def __init__(
        self, spark: SparkSession, memory: int | None = None, forced: ForcedRoutes = AUTOMATIC
    ) -> None:
        super().__init__(forced)
        self.spark = spark
        self._driver: LocalEngine | None = None
        found = resources(spark, memory)
        self.budget = Budget(
            driver=found.driver_memory,
            task=found.task_memory,
            slots=found.slots,
            result=found.max_result or found.driver_memory,
        )
        self.task_cores = found.task_cores
        self.cached: list[RDD] = []

    def driver(self) -> Engine:
        if self._driver is None:
            threads = min(self.budget.slots, LocalEngine(self.budget.driver).budget.slots)
            self._driver = LocalEngine(self.budget.driver, threads)
        return self._driver

    def distribute(self, items: Sequence[T], entries: int = 0) -> SparkDataset[T]:
        waves = max(1, math.ceil(entries / _TASK_ENTRIES / self.budget.slots))
        partitions = max(1, min(len(items), waves * self.budget.slots))
        return SparkDataset(self, self.spark.sparkContext.parallelize(items, partitions))

    @contextmanager
    def broadcast(self, value: T) -> Iterator[Callable[[], T]]:
        shared = self.spark.sparkContext.broadcast(value)
        try:
            yield lambda: shared.value
        finally:
            # Not destroyed: lineage may need it again after the loss of an executor.
            shared.unpersist()

    def close(self) -> None:
        if self._driver is not None:
            self._driver.close()
        with errors.cleaning_up("free cached blocks"):
            while self.cached:
                self.cached.pop().unpersist(blocking=True)

    @contextmanager
    def job(self) -> Iterator[None]:
        """Around an action: show progress, and raise a task's InputError as itself."""
        progress, finished = Progress(), threading.Event()
        watcher = threading.Thread(target=self._watch, args=(progress, finished), daemon=True)
        watcher.start()
        try:
            yield
        except Exception as error:
            if (refusal := unpack_refusal(str(error))) is not None:
                raise refusal from None
            if "CRC checksum verification failed" in str(error):  # of a user's DataFrame
                name = found[1] if (found := _READING.search(str(error))) else "a Parquet file"
                raise errors.InputError(f"{name} is damaged: a page fails its checksum") from None
            if "java.lang.OutOfMemoryError" in str(error):
                raise OSError(_OUT_OF_HEAP) from error
            # Py4J's errors ask the JVM for their text, and it may be gone when they are shown.
            raise RuntimeError(f"a Spark job failed: {error}") from None
        finally:
            finished.set()
            watcher.join()
            progress.close()

    def _watch(self, progress: Progress, finished: threading.Event) -> None:
        while progress.wanted and not finished.wait(0.5):
            tracker = self.spark.sparkContext.statusTracker()
            stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
            for stage in stages:
                progress.show(stage.numCompletedTasks, stage.numTasks)


class SparkDataset(Dataset[T]):
    def __init__(self, engine: SparkEngine, rdd: RDD) -> None:
        self.engine, self.rdd = engine, rdd

    def _mapped(self, task: Callable[[Iterable[T]], Iterable[U]]) -> RDD:
        cores = self.engine.task_cores

        def limited(items: Iterable[T]) -> Iterable[U]:
            thread_pools().limit(limits=cores)
            with packing_refusals():
                yield from task(items)
            release_free_memory()  # Spark keeps several idle workers for each slot.

        return self.rdd.mapPartitions(limited)

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> SparkDataset[U]:
        return self.map_runs(lambda items: (out for item in items for out in function(item)))

    def map_runs(self, function: Callable[[Iterable[T]], Iterable[U]]) -> SparkDataset[U]:
        return SparkDataset(self.engine, self._mapped(function))

    def filter(self, keep: Callable[[T], bool]) -> SparkDataset[T]:
        return SparkDataset(self.engine, self.rdd.filter(keep))

    def union(self, other: Dataset[T]) -> SparkDataset[T]:
        assert isinstance(other, SparkDataset)
        return SparkDataset(self.engine, self.rdd.union(other.rdd))

    def fold(
        self, zero: Callable[[], U], add: Callable[[U, T], object], merge: Callable[[U, U], U]
    ) -> U:
        def task(items: Iterable[T]) -> list[U]:
            total = zero()
            for item in items:
                add(total, item)
            return [total]

        totals = self._mapped(task)
        partitions = totals.getNumPartitions()
        with self.engine.job():
            if partitions <= _FLAT_REDUCE_PARTITIONS:
                return totals.reduce(merge) if partitions else zero()
            depth = math.ceil(math.log(partitions, _FLAT_REDUCE_PARTITIONS))
            return totals.treeReduce(merge, depth)

    def per_task(self, task: Callable[[Iterable[T]], U]) -> list[U]:
        with self.engine.job():
            return self._mapped(lambda items: [task(items)]).collect()

    def collect(self) -> list[T]:
        with self.engine.job():
            return self.rdd.collect()

    def in_order(self) -> Iterator[T]:
        kept = self.cache().rdd
        with self.engine.job():
            count = kept.count()
            numbered = kept.zipWithIndex().map(lambda pair: pair[::-1])
        if count:
            yield from (item for _, item in SparkDataset(self.engine, numbered).fetch(count))

    def fetch(self, partitions: int) -> Iterator[Any]:
        if partitions == 1:
            yield from self.collect()
            return
        # Shuffled, as any one of the present partitions could be above spark.driver.maxResultSize.
        by_key = self._with_room().partitionBy(partitions, int)
        for partition in range(partitions):
            with self.engine.job():
                wave = by_key.context.runJob(by_key, iter, [partition])
            yield from wave

    def group_by_key(self, partitions: int) -> SparkDataset[tuple[Any, list[Any]]]:
        return SparkDataset(self.engine, _grouped(self._with_room(), partitions))

    def reduce_by_key(self, add: Callable[[Any, Any], Any], partitions: int) -> SparkDataset[T]:
        return SparkDataset(self.engine, self._with_room().reduceByKey(add, partitions))

    def join(self, pairs: Sequence[tuple[Hashable, U]]) -> SparkDataset[tuple[Any, tuple[Any, U]]]:
        def matches(group: list[tuple[bool, Any]]) -> Iterable[tuple[Any, U]]:
            sides = ([value for right, value in group if right == side] for side in (False, True))
            return itertools.product(*sides)

        # Partitioned alike, the two sides meet where this one is cached: only `pairs` moves.
        partitions = self.rdd.getNumPartitions()
        table = self.engine.spark.sparkContext.parallelize(pairs, partitions)
        right = table.partitionBy(partitions).mapValues(lambda value: (True, value))
        both = self.rdd.mapValues(lambda value: (False, value)).union(right)
        return SparkDataset(self.engine, _grouped(both, partitions).flatMapValues(matches))

    def _with_room(self) -> RDD:
        """The RDD, told that a shuffle may use a task's memory and not a fixed 512 MiB."""
        rdd: Any = self.rdd.map(lambda pair: pair)
        limit = (self.engine.budget.task // 2 + INTERPRETER) // MIB
        rdd._memory_limit = lambda: limit
        return rdd

    def cache(self, *, spill: bool = True) -> SparkDataset[T]:
        # Decoding Parquet again is faster than fetching pickled blocks from the JVM.
        if spill and not self.rdd.is_cached:
            # The page cache serves pickles as fast as the heap does, which they would crowd.
            self.engine.cached.append(self.rdd.persist(StorageLevel.DISK_ONLY))
        return self

    def release(self) -> None:
        if self.rdd.is_cached:
            with errors.cleaning_up("free cached blocks"):
                self.rdd.unpersist(blocking=True)
        # Its lineage holds whatever was sent from the driver, in the JVM's heap.
        self.engine.cached = [rdd for rdd in self.engine.cached if rdd is not self.rdd]


def _grouped(pairs: RDD, partitions: int) -> RDD:
    """Like groupByKey, for partitions that fit a task. It would spill them through zlib."""

    def group(own: Iterable[tuple[Any, Any]]) -> Iterable[tuple[Any, list[Any]]]:
        groups: dict[Any, list[Any]] = {}
        for key, value in own:
            groups.setdefault(key, []).append(value)
        return groups.items()

    return pairs.partitionBy(partitions).mapPartitions(group, preservesPartitioning=True)
