"""The DAG under Airflow's scheduler, with Spark on this machine. test_yarn.py has it on YARN."""

import json
import time

import pytest

import mach_spark
from tests.comparing import assert_same_model
from tests.days import FIRST_DAY, write_day
from tests.support import ROOT
from tests.system.harness import wait_until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("airflow")]

NOTIFY = """
    @task
    def notify(count, critical, report):
        with open({file!r}, "a") as file:
            print(json.dumps([report, count, critical]), file=file)

    notify(day["incident_count"], day["critical_count"], day["report"])
"""


def edit(dag, params, addition):
    """Edit the copy of the DAG as its user would, for five days in the past."""
    text = dag.read_text()
    for old, new in {
        "datetime(2025, 1, 1,": "datetime(2025, 3, 1,",
        "catchup=True,": "catchup=True, end_date=FIRST_DAY + timedelta(days=4),",
        "params=PARAMS": f"params=PARAMS | {params!r}",
    }.items():
        assert old in text
        text = text.replace(old, new)
    dag.write_text(text + addition)


def test_clearing_a_failed_day_after_later_ones_gives_the_unbroken_model(airflow, tmp_path):
    data, notified = tmp_path / "metrics", tmp_path / "notified"
    output = tmp_path / "it's $HOME {{ 1 + 1 }}"  # stays text in every shell and template
    params = {"input": f"{data}/day=%Y-%m-%d", "output": str(output), "checkout": str(ROOT)}
    params |= {"properties": "conf/local.conf", "spark": {}, "engine": "local"}
    edit(airflow.home / "dags/mach_spark_dag.py", params, NOTIFY.format(file=str(notified)))
    days = [FIRST_DAY + number for number in (0, 1, 2, 4)]  # One day has no data.
    files = [write_day(data, day, spike=day == days[2]) for day in days]
    whole = files[1].read_bytes()
    files[1].write_bytes(whole[:-100])

    with airflow.scheduling(master="local[2]"):
        stuck = ["success", "failed", None, None, None]
        wait_until(lambda: "failed" in airflow.states("detect"))
        wait_until(lambda: len(airflow.states("detect")) == len(stuck))
        time.sleep(5)  # long enough for the scheduler to start a later day, if it would
        assert airflow.states("detect") == stuck
        files[1].write_bytes(whole)
        second = ["--start-date", days[1], "--end-date", days[1]]
        airflow.command("tasks", "clear", "mach_spark", *second, "--yes")
        unfinished = "select 1 from dag_run where state in ('queued', 'running')"
        wait_until(lambda: not airflow.query(unfinished))

    assert airflow.states("detect") == ["success"] * 5
    assert airflow.states("summary") == ["success"] * 3 + ["skipped", "success"]
    table = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}
    unbroken = [mach_spark.detect(f, tmp_path / "unbroken", ranks="4,3,6", **table) for f in files]
    assert_same_model(mach_spark.load(output / "model"), unbroken[-1].model, tolerance=1e-9)
    assert unbroken[2].incident_count > 0
    assert sorted(map(json.loads, notified.read_text().splitlines())) == [
        [f"{output}/reports/{day}T0000.html", result.incident_count, result.critical_count]
        for day, result in zip(days, unbroken, strict=True)
    ]
