"""How much memory and how many cores a Spark application leaves to Python."""

from __future__ import annotations

import logging
import math
import re
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mach_spark.engine.machine import INTERPRETER, MIB, machine_memory, usable_cores

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

JVM_NATIVE = 256 * MIB  # a JVM's memory outside its heap: classes, compiled code, stacks, buffers
SMALLEST = 64 * MIB  # granted even where the settings leave less


@dataclass(frozen=True)
class Resources:
    """Sizes are bytes for data, on top of what the interpreter and its libraries take."""

    driver_memory: int
    task_memory: int
    slots: int  # tasks that run at once
    task_cores: int
    max_result: int  # the most that one action may return to the driver


def resources(spark: SparkSession, memory: int | None) -> Resources:
    """Read the session's limits. `memory` caps all of the job's processes on this machine."""
    context: Any = spark.sparkContext
    heap = context._jvm.java.lang.Runtime.getRuntime().maxMemory()
    settings = dict(context.getConf().getAll())
    return allot(settings, memory, heap=heap, cores=context.defaultParallelism)


def allot(settings: dict[str, str], memory: int | None, *, heap: int, cores: int) -> Resources:
    """The rules behind `resources`, given the driver's heap and the cores registered so far."""
    task_cores = math.ceil(float(settings.get("spark.task.cpus", 1)))
    here = (memory or machine_memory()) - heap - JVM_NATIVE
    if local := re.fullmatch(r"local(?:\[(\*|\d+).*)?", settings["spark.master"]):
        threads = usable_cores() if local[1] == "*" else int(local[1] or 1)
        slots = max(1, threads // task_cores)
        data = here - (slots + 1) * INTERPRETER
        driver, task = data // 2, data // 2 // slots
    else:
        # Only a standalone executor takes all of its machine's cores by default.
        standalone = settings["spark.master"].startswith("spark://")
        executor_cores = int(settings.get("spark.executor.cores", cores if standalone else 1))
        tasks = max(1, executor_cores // task_cores)
        slots = max(1, cores // task_cores, tasks * _executors(settings))
        if "spark.executor.pyspark.memory" in settings:
            # Spark divides this by the cores, and enforces it on each worker.
            share = _size(settings["spark.executor.pyspark.memory"], MIB) // executor_cores
        else:
            share = (_overhead(settings, "executor") - JVM_NATIVE) // tasks
        task = share - INTERPRETER
        if task < SMALLEST:
            needed = (JVM_NATIVE + tasks * (INTERPRETER + 4 * SMALLEST)) // MIB
            log.warning(
                "the executors' containers leave Python almost no memory; "
                "set spark.executor.memoryOverhead=%dm or more",
                needed,
            )
        if settings.get("spark.submit.deployMode") == "cluster":
            container = _overhead(settings, "driver") - JVM_NATIVE
            here = min(here, container) if memory else container
        driver = here - INTERPRETER
    max_result = _size(settings.get("spark.driver.maxResultSize", "1g"), 1) or sys.maxsize
    return Resources(max(driver, SMALLEST), max(task, SMALLEST), slots, task_cores, max_result)


def local_heap(memory: int | None) -> int:
    """The heap of a JVM that we start. It only caches and moves blocks; Python does the work."""
    return min(max((memory or machine_memory()) // 4, 512 * MIB), 16384 * MIB)


def _executors(settings: dict[str, str]) -> int:
    """How many executors the application can count on, though they may not have started yet."""
    keys = ["spark.executor.instances"]
    if settings.get("spark.dynamicAllocation.enabled", "").lower() == "true":
        keys += [f"spark.dynamicAllocation.{n}Executors" for n in ("min", "initial", "max")]
    # An unbounded maximum is written as 2^31 - 1.
    return max((n for key in keys if (n := int(settings.get(key, 0))) < 2**31 - 1), default=0)


def _overhead(settings: dict[str, str], role: str) -> int:
    """What a container holds beyond the JVM's heap, by Spark's own rule."""
    if explicit := settings.get(f"spark.{role}.memoryOverhead"):
        return _size(explicit, MIB)
    factor = float(settings.get(f"spark.{role}.memoryOverheadFactor", 0.1))
    least = _size(settings.get(f"spark.{role}.minMemoryOverhead", "384m"), MIB)
    return max(int(factor * _size(settings.get(f"spark.{role}.memory", "1g"), MIB)), least)


def _size(text: str, unit: int) -> int:
    """Bytes in a Spark size such as 512m or 2gb. A bare number counts `unit`s."""
    text = text.strip().lower()
    suffix = text.lstrip("0123456789")
    number = int(text.removesuffix(suffix))
    return number * (1024 ** "bkmgtp".index(suffix[0]) if suffix else unit)
