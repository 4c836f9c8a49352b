"""spark-submit on real YARN, with input, models and scores on real HDFS."""

import json
import os
import sys
import sysconfig
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest

import mach_spark
from tests.comparing import assert_same_model, write_tensor
from tests.days import FIRST_DAY, worst_is_the_spike, write_day
from tests.support import ROOT

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("cluster")]

JOBS = ROOT / "jobs"


@pytest.fixture(scope="module")
def tensor(cluster, tmp_path_factory):
    """The local copy of `tensor` in the user's home directory on HDFS."""
    path = write_tensor(tmp_path_factory.mktemp("tensor"))
    # An unused column makes one file too large for a small executor to be sent whole.
    table = pq.read_table(path / "part-0.parquet")
    padding = [os.urandom(4096) for _ in range(len(table))]
    pq.write_table(table.append_column("padding", [padding]), path / "part-0.parquet")
    cluster.put(path, "tensor")
    return path


@contextmanager
def watching(cluster):
    """Gather the files that the containers' Python loads, and the addresses that any binds."""
    daemons = psutil.Process(int((cluster.directory / "pid").read_text()))
    loaded, bound, finished = set(), set(), threading.Event()

    def watch():
        while not finished.wait(1):
            for process in [daemons, *daemons.children(recursive=True)]:
                with suppress(psutil.Error):
                    bound.update(found.laddr.ip for found in process.net_connections())
                    if any(word.startswith("pyspark.") for word in process.cmdline()[1:3]):
                        loaded.update(Path(found.path) for found in process.memory_maps())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield loaded, bound
    finally:
        finished.set()
        watcher.join()


@pytest.mark.parametrize(
    ("mode", "settings", "route"),
    [
        ("client", [], "Spark's Hadoop client"),
        ("cluster", ["spark.executor.memoryOverhead=600m"], "Spark's reader"),
    ],
    ids=["client", "cluster"],
)
def test_the_packed_environment_gives_the_local_model(
    mode, settings, route, cluster, tensor, tmp_path
):
    options = ["--ranks", "3,3,3", "-p", "0.3", "--seed", "7", "--output", f"models/{mode}"]
    with watching(cluster) as (loaded, bound):
        result = cluster.submit(mode, JOBS / "decompose.py", "tensor", *options, settings=settings)

    model = mach_spark.load(cluster.get(f"models/{mode}", tmp_path / "model"))
    assert model.fit.engine == "spark"
    assert_same_model(model, mach_spark.decompose(tensor, ranks=(3, 3, 3), p=0.3, seed=7))

    log = result.stdout + result.stderr if mode == "client" else cluster.driver_log()
    assert route in log
    assert "sending mach_spark" not in log
    packed = {
        part for path in loaded if path.is_relative_to(cluster.directory) for part in path.parts
    }
    assert {"interpreter", "numpy", "pyarrow"} <= packed
    ours = (ROOT, Path(sys.prefix), Path(sysconfig.get_path("stdlib")))
    assert not [path for path in loaded if any(map(path.is_relative_to, ours))]
    assert {address.removeprefix("::ffff:") for address in bound} == {"127.0.0.1"}


def test_mllib_and_joins_give_the_local_model(cluster, tensor, tmp_path):
    options = ["--ranks", "3,3,3", "-p", "0.3", "--method", "hosvd", "--output", "hdfs:///joined"]
    routes = ["--svd", "mllib", "--mode-product", "join"]
    cluster.submit("cluster", JOBS / "decompose.py", "tensor/part-*.parquet", *options, *routes)

    log = cluster.driver_log()
    assert "computeSVD" in log
    assert "keyed join" in log
    expected = mach_spark.decompose(tensor, ranks=(3, 3, 3), p=0.3, method="hosvd")
    assert_same_model(mach_spark.load(cluster.get("/joined", tmp_path / "model")), expected)


def test_a_day_by_hand_in_client_mode_then_one_by_airflow_in_cluster_mode(
    cluster, airflow, tmp_path
):
    first, second = FIRST_DAY, FIRST_DAY + 1
    days = write_day(tmp_path / "data/metrics", first)
    later = write_day(tmp_path / "data/metrics", second, spike=True)
    cluster.put(tmp_path / "data", "/data")
    options = {"modes": "host,metric,time", "time_bucket": "5min", "ranks": "4,3,6"}
    options |= {"standardize": "host,metric"}

    cluster.submit(
        "client",
        JOBS / "interval.py",
        *("score", "--start", first, "--input", "/data/metrics/day=%Y-%m-%d"),
        *("--output", "/data/monitoring", "--decompose", json.dumps(options)),
        *("--score", '{"per": "host,time"}'),
    )
    # Every other param keeps its default.
    spark = {
        "spark.yarn.dist.archives": "hdfs:///apps/mach-spark/environment.tar.gz#environment",
        "spark.executor.instances": 1,
    }
    airflow.test(
        second, {"spark": spark}, master="yarn", deploy_mode="cluster", **cluster.variables
    )

    output, local = cluster.get("/data/monitoring", tmp_path / "monitoring"), tmp_path / "model"
    mach_spark.decompose(days, output=local, **options)
    for day, data in [(first, days), (second, later)]:
        mach_spark.score(local, data, per="host,time", output=tmp_path / str(day))
        pd.testing.assert_frame_equal(
            read_scores(output / "scores" / f"{day}T0000"),
            read_scores(tmp_path / str(day)),
            rtol=1e-4,
        )
    mach_spark.update(local, later)
    assert_same_model(mach_spark.load(output / "model"), mach_spark.load(local), tolerance=1e-4)
    assert worst_is_the_spike(output / "scores" / f"{second}T0000", second)
    assert "host-5" in (output / "reports" / f"{second}T0000.html").read_text()


def read_scores(path):
    table = pd.read_parquet(path, columns=["host", "time", "score", "alert"])
    return table.sort_values(["host", "time"], ignore_index=True)
