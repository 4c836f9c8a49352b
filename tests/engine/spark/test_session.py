import os
import subprocess
import sys
import venv

import pytest

from mach_spark.engine.machine import MIB
from mach_spark.engine.spark.resources import allot, local_heap, resources
from mach_spark.engine.spark.session import spark_session
from mach_spark.errors import InputError
from tests.processes import run, spark_submit

OWN_SESSION = """
import os, psutil
from mach_spark.engine.spark.resources import resources
from mach_spark.engine.spark.session import active_session, spark_session

before = dict(os.environ)
with spark_session("local[2]", memory=4 * 2**30) as spark:
    assert spark.sparkContext.getConf().get("spark.driver.host") == "127.0.0.1"
    assert spark.sparkContext.uiWebUrl is None
    found = resources(spark, 4 * 2**30)
    print(found.slots, found.max_result // 2**20)
assert active_session() is None
assert not psutil.Process().children()
assert all(os.environ.get(n) == before.get(n) for n in ("PYSPARK_PYTHON", "SPARK_SUBMIT_OPTS"))
"""

SUBMITTED = """
from mach_spark.engine.spark.session import spark_session

with spark_session(None) as spark:
    print("counted", spark.sparkContext.parallelize("abc").count())
"""

YARN = {
    "spark.master": "yarn",
    "spark.executor.instances": "3",
    "spark.executor.cores": "4",
    "spark.executor.memoryOverhead": "4352",
}


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.spark
def test_a_session_of_our_own_is_silent_and_leaves_nothing_behind():
    result = python(OWN_SESSION)
    assert (result.stdout, result.stderr) == ("2 512\n", "")


@pytest.mark.spark
def test_a_job_under_spark_submit_prints_none_of_sparks_log(tmp_path):
    job = tmp_path / "job.py"
    job.write_text(SUBMITTED)
    result = run([*spark_submit("--master", "local[1]"), job])
    assert "counted 3" in result.stdout
    assert " INFO " not in result.stderr


@pytest.mark.spark
def test_a_running_session_is_borrowed(spark):
    settings = spark.sparkContext.getConf().getAll()
    with spark_session(None) as borrowed:
        assert borrowed is spark
        assert resources(borrowed, None).slots == spark.sparkContext.defaultParallelism
    assert spark.sparkContext.getConf().getAll() == settings
    assert spark.sparkContext.parallelize([1], 1).count() == 1


@pytest.mark.spark
def test_executors_with_an_unfit_python_are_an_input_error(spark, monkeypatch, tmp_path):
    def refused(reason, **context):
        for name, value in context.items():
            monkeypatch.setattr(spark.sparkContext, name, value)
        with pytest.raises(InputError, match=reason), spark_session(None):
            pass

    monkeypatch.setattr("mach_spark.engine.spark.shipping._ready", set())
    venv.create(tmp_path, symlinks=True)
    refused("lacks numba, numpy", pythonExec=str(tmp_path / "bin" / "python"))
    refused("not the driver's version, 3.0", pythonVer="3.0")
    refused("cannot be started", pythonExec=str(tmp_path / "absent"))


def test_no_java_is_an_input_error(tmp_path):
    result = python(OWN_SESSION, JAVA_HOME=str(tmp_path))
    assert "NoJava: the Spark engine needs Java" in result.stderr


def test_spark_connect_is_refused():
    with pytest.raises(InputError, match="Spark Connect"), spark_session("sc://127.0.0.1"):
        pass


def test_local_processes_share_the_budget():
    budget = 4096 * MIB
    found = allot({"spark.master": "local[4,2]"}, budget, heap=local_heap(budget), cores=4)
    assert (found.slots, found.driver_memory, found.task_memory) == (4, 768 * MIB, 192 * MIB)


@pytest.mark.parametrize(
    ("settings", "slots", "task_mib"),
    [
        ({}, 12, 768),
        ({"spark.task.cpus": "2"}, 6, 1792),
        ({"spark.executor.pyspark.memory": "8g"}, 12, 1792),
        (
            {
                "spark.dynamicAllocation.enabled": "true",
                "spark.dynamicAllocation.maxExecutors": "9",
            },
            36,
            768,
        ),
    ],
)
def test_tasks_share_their_container(settings, slots, task_mib):
    found = allot(YARN | settings, None, heap=1024 * MIB, cores=2)
    assert (found.slots, found.task_memory) == (slots, task_mib * MIB)


def test_a_driver_in_a_container_gets_its_overhead():
    settings = YARN | {"spark.submit.deployMode": "cluster", "spark.driver.memory": "20g"}
    assert allot(settings, None, heap=20480 * MIB, cores=2).driver_memory == 1536 * MIB


def test_default_containers_get_a_warning(caplog):
    allot({"spark.master": "yarn"}, None, heap=1024 * MIB, cores=2)
    assert "spark.executor.memoryOverhead=768m" in caplog.text
