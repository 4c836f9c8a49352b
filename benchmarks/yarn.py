"""One YARN executor against two, on a mini cluster that this benchmark starts and stops.

One application for each setting decomposes the synthetic kernel tensor from HDFS several times, in
client mode. The executors have one core each, and share the machine with the driver and Hadoop.
Times leave out YARN's start; the first job includes starting Python and compiling the kernels.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import Run, measure, print_table
from benchmarks.workloads import Bench

ROOT = Path(__file__).resolve().parent.parent
EXECUTORS = (1, 2)

JOB = """
import json, sys, time
import mach_spark
from mach_spark.engine.spark.session import spark_session

seconds = []
with spark_session(None):
    for _ in range(1 + int(sys.argv[1])):
        began = time.perf_counter()
        model = mach_spark.decompose("/kernel", ranks=(4, 4, 4), output="model", overwrite=True)
        seconds.append(time.perf_counter() - began)
print(json.dumps({"seconds": seconds, "accuracy": model.accuracy}))
"""


def control(cluster: Path, action: str, *arguments: object) -> None:
    measure([sys.executable, ROOT / "scripts" / "mini_cluster.py", action, cluster, *arguments])


def submit(cluster: Path, executors: int, *job: object) -> Run:
    settings = {
        # The nodes are this machine, so they need no packed environment.
        "pyspark.python": sys.executable,
        # Each application compiles its own kernels, so that neither gains from going second.
        "executorEnv.NUMBA_CACHE_DIR": "numba-cache",
        # The first job starts with every executor up.
        "scheduler.minRegisteredResourcesRatio": 1,
        "scheduler.maxRegisteredResourcesWaitingTime": "300s",
    }
    command = [
        *(Path(sys.executable).with_name("spark-submit"), "--num-executors", executors),
        *("--load-spark-defaults", "--properties-file", ROOT / "conf" / "yarn.conf"),
        *(f"--conf=spark.{key}={value}" for key, value in settings.items()),
    ]
    conf = str(cluster / "conf")
    return measure([*command, *job], HADOOP_CONF_DIR=conf, SPARK_CONF_DIR=conf)


def applications(work: Path, kernel: Path, repeats: int) -> list[Run]:
    cluster, job = work / "cluster", work / "job.py"
    job.write_text(JOB)
    try:
        control(cluster, "start")
        control(cluster, "dfs", "-put", kernel, "/kernel")
        return [submit(cluster, executors, job, repeats) for executors in EXECUTORS]
    finally:
        control(cluster, "stop")


def yarn(bench: Bench) -> None:
    kernel = bench.input("kernel-500").resolve()
    with tempfile.TemporaryDirectory() as directory:
        runs = applications(Path(directory), kernel, bench.repeats)

    rows, times = [], []
    for executors, run in zip(EXECUTORS, runs, strict=True):
        first, *later = run.record["seconds"]
        times.append(own := (first, statistics.median(later)))
        rows.append([executors, *(f"{s:.1f}" for s in own), f"{run.record['accuracy']:.6f}"])
    rows.append(["Speed-up", *(f"{one / two:.2f}" for one, two in zip(*times, strict=True)), ""])
    later_jobs = f"Median of {bench.repeats} more, s"
    print_table(["Kernel 500³, executors", "First job, s", later_jobs, "Accuracy"], rows)
