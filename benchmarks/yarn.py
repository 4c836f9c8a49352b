"""The synthetic kernel tensor from HDFS, on a mini cluster that this benchmark starts and stops.

Each row is one application in client mode, against one that only sums the columns with Spark SQL.
The executors have one core each, and share the machine with the driver and Hadoop.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import Run, measure, print_table
from benchmarks.workloads import Bench

ROOT = Path(__file__).resolve().parent.parent

JOB = """
import json, time
from pyspark.sql import SparkSession

with SparkSession.builder.getOrCreate() as spark:
    spark.sparkContext.setLogLevel("ERROR")
    began = time.perf_counter()
    {work}
    print(json.dumps({{"seconds": time.perf_counter() - began}}))
"""
SUM = 'spark.read.parquet("/kernel").groupBy().sum().collect()'
DECOMPOSE = (
    "import mach_spark; "
    'mach_spark.decompose("/kernel", (4, 4, 4), output="model", overwrite=True, engine="spark")'
)
# The mini cluster's JVMs go without the optimizing compiler, which may help Spark's own reader.
FULL_JIT = {"executor.defaultJavaOptions": "-XX:+UseSerialGC"}
# The nodes keep the compiled kernels, so the first of ours is the one that compiles them.
APPLICATIONS = {
    "Sum of the columns": (SUM, 2, {}),
    "The same, with the JVM's optimizing compiler": (SUM, 2, FULL_JIT),
    "`decompose`, which compiles its kernels": (DECOMPOSE, 2, {}),
    "`decompose` again": (DECOMPOSE, 2, {}),
    "`decompose` on one executor": (DECOMPOSE, 1, {}),
}


def control(cluster: Path, action: str, *arguments: object) -> None:
    measure([sys.executable, ROOT / "scripts" / "mini_cluster.py", action, cluster, *arguments])


def submit(cluster: Path, work: str, executors: int, own: dict[str, str]) -> Run:
    (job := cluster.parent / "job.py").write_text(JOB.format(work=work))
    settings = own | {
        # The nodes are this machine, so they need no packed environment.
        "pyspark.python": sys.executable,
        # The work starts with every executor up.
        "scheduler.minRegisteredResourcesRatio": 1,
        "scheduler.maxRegisteredResourcesWaitingTime": "300s",
    }
    command = [
        *(Path(sys.executable).with_name("spark-submit"), "--num-executors", executors),
        *("--load-spark-defaults", "--properties-file", ROOT / "conf" / "yarn.conf"),
        *(f"--conf=spark.{key}={value}" for key, value in settings.items()),
    ]
    conf = str(cluster / "conf")
    return measure([*command, job], HADOOP_CONF_DIR=conf, SPARK_CONF_DIR=conf)


def yarn(bench: Bench) -> None:
    kernel = bench.input("kernel-500").resolve()
    with tempfile.TemporaryDirectory() as directory:
        cluster = Path(directory, "cluster")
        try:
            control(cluster, "start")
            control(cluster, "dfs", "-put", kernel, "/kernel")
            runs = {name: submit(cluster, *own) for name, own in APPLICATIONS.items()}
        finally:
            control(cluster, "stop")

    sums = [run for name, run in runs.items() if APPLICATIONS[name][0] == SUM]
    whole, work = min(run.seconds for run in sums), min(run.record["seconds"] for run in sums)
    rows = [
        [name, *_with_ratio(run.seconds, whole), *_with_ratio(run.record["seconds"], work)]
        for name, run in runs.items()
    ]
    print_table(["Kernel 500³", "spark-submit, s", "Ratio", "Without the start, s", "Ratio"], rows)


def _with_ratio(seconds: float, best: float) -> tuple[str, str]:
    return f"{seconds:.1f}", f"{seconds / best:.2f}"
