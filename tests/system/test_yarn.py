"""spark-submit on real YARN, with input, models and scores on real HDFS."""

import json
import sys
import sysconfig
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pyspark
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


@pytest.mark.parametrize("mode", ["client", "cluster"])
def test_the_packed_environment_reads_directly_and_gives_the_local_model(
    mode, yarn, cluster, tensor, tmp_path
):
    options = ["--ranks", "3,3,3", "-p", "0.3", "--seed", "7", "--output", f"models/{mode}"]
    with watching(cluster) as (loaded, bound):
        result = yarn.submit(mode, JOBS / "decompose.py", "tensor", *options)

    model = mach_spark.load(cluster.get(f"models/{mode}", tmp_path / "model"))
    assert model.fit.engine == "spark"
    assert_same_model(model, mach_spark.decompose(tensor, ranks=(3, 3, 3), p=0.3, seed=7))

    log = result.stdout + result.stderr
    assert f"tasks read {cluster.hdfs} directly" in log
    assert "accuracy" in result.stdout  # The summary reaches the submitter in both modes.
    assert "sending mach_spark" not in log
    packed = {
        part for path in loaded if path.is_relative_to(cluster.directory) for part in path.parts
    }
    assert {"interpreter", "numpy", "pyarrow", "hdfs_native"} <= packed
    ours = (ROOT, Path(sys.prefix), Path(sysconfig.get_path("stdlib")))
    assert not [path for path in loaded if any(map(path.is_relative_to, ours))]
    assert {address.removeprefix("::ffff:") for address in bound} == {"127.0.0.1"}


def test_the_submitter_sees_why_a_job_in_cluster_mode_was_refused(yarn):
    arguments = "nowhere", "--ranks", "3,3,3", "--output", "unwritten"
    one = ["spark.executor.instances=1"]
    result = yarn.submit("cluster", JOBS / "decompose.py", *arguments, settings=one, status=2)
    assert result.stderr.rstrip().endswith("/nowhere does not exist")


def test_mllib_and_joins_give_the_local_model(yarn, cluster, tensor, tmp_path):
    options = ["--ranks", "3,3,3", "-p", "0.3", "--method", "hosvd", "--output", "hdfs:///joined"]
    routes = ["--svd", "mllib", "--mode-product", "join"]
    result = yarn.submit(
        "cluster", JOBS / "decompose.py", "tensor/part-*.parquet", *options, *routes
    )

    log = result.stdout
    assert "computeSVD" in log
    assert "keyed join" in log
    expected = mach_spark.decompose(tensor, ranks=(3, 3, 3), p=0.3, method="hosvd")
    assert_same_model(mach_spark.load(cluster.get("/joined", tmp_path / "model")), expected)


def test_a_day_on_the_local_engine_then_one_by_airflow_in_cluster_mode(yarn, airflow, tmp_path):
    first, second = FIRST_DAY, FIRST_DAY + 1
    options = {"modes": "host,metric,time", "time_bucket": "5min", "ranks": "4,3,6"}
    options |= {"standardize": "host,metric", "per": "host,time"}
    local, days = tmp_path / "local", write_day(tmp_path / "data/metrics", first)
    later = write_day(tmp_path / "data/metrics", second, spike=True)
    mach_spark.detect(days, local, **options)
    yarn.put(tmp_path / "data", "/data")
    yarn.put(local, "/data/monitoring")
    expected = mach_spark.detect(later, local)

    # Every other param keeps its default. The worker has Spark, and a Python without this package.
    spark = {
        "spark.yarn.dist.archives": "hdfs:///apps/mach-spark/environment.tar.gz#environment",
        "spark.executor.instances": 1,
    }
    settings = yarn.variables | {"PYSPARK_DRIVER_PYTHON": str(airflow.program.with_name("python"))}
    settings["SPARK_HOME"] = str(Path(pyspark.__file__).parent)
    airflow.test(second, {"spark": spark}, master="yarn", deploy_mode="cluster", **settings)

    output = yarn.get("/data/monitoring", tmp_path / "monitoring")
    pushed = "select key, value from xcom_v2 join task_instance t on t.id = task_instance_id"
    found = dict(airflow.query(f"{pushed} where t.task_id = 'summary'"))
    assert int(found["incident_count"]) == expected.incident_count > 0
    assert json.loads(found["report"]) == f"{yarn.hdfs}/data/monitoring/reports/{second}T0000.html"
    scores = read_scores(output / "scores")
    pd.testing.assert_frame_equal(scores, read_scores(local / "scores"), rtol=1e-4)
    assert_same_model(mach_spark.load(output / "model"), expected.model, tolerance=1e-4)
    assert worst_is_the_spike(output / "scores", second)
    assert "host-5" in (output / "reports" / f"{second}T0000.html").read_text()


def read_scores(path):
    table = pd.read_parquet(path, columns=["host", "time", "score", "alert"])
    return table.sort_values(["host", "time"], ignore_index=True)
