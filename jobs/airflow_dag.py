"""For each day: find the incidents in the new data, fold it into the model, and write a report.

Copy this file into Airflow's dags folder. Edit FIRST_DAY, and the defaults in PARAMS.
The connection `spark_default` gives the master, the deploy mode and the queue. Airflow itself needs
only its Apache Spark provider and spark-submit on PATH. docs/operations.md has the steps.
"""

import json
import re
import subprocess
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.common.compat.sdk import AirflowFailException, AirflowSkipException
from airflow.sdk import DAG, Param, task
from airflow.timetables.interval import CronDataIntervalTimetable

# Every day from this one on gets a run, so name the first day that has data.
FIRST_DAY = datetime(2025, 1, 1, tzinfo=UTC)

# A bare cron string would give intervals of no length, and so read a day that has just begun.
SCHEDULE = CronDataIntervalTimetable("0 0 * * *", timezone="UTC")

PARAMS = {
    "input": Param(
        "hdfs:///data/metrics/day=%Y-%m-%d",
        type="string",
        description="One interval's data. strftime codes take the interval's start, in UTC.",
    ),
    "output": Param(
        "hdfs:///data/monitoring", type="string", description="Holds the model and the results."
    ),
    "decompose": Param(
        {
            "modes": ["host", "metric", "time"],
            "time_bucket": "5min",
            "standardize": ["host", "metric"],
            "ranks": [4, 3, 6],
        },
        type="object",
        description="Keywords of mach_spark.decompose, for the run that creates the model.",
    ),
    "score": Param(
        {"per": ["host", "time"]}, type="object", description="Keywords of mach_spark.score."
    ),
    "update": Param(
        {"forget": 1.0}, type="object", description="Keywords of mach_spark.update, and `keep`."
    ),
    "alerts": Param(
        {}, type="object", description="`alertmanager`, `webhook` or `textfile`, as for detect."
    ),
    "max_empty_intervals": Param(
        2, type="integer", minimum=0, description="More in a row without data fail `summary`."
    ),
    "engine": Param(
        "spark", enum=["spark", "local"], description="local works in the driver alone."
    ),
    "checkout": Param(
        "/opt/mach-spark", type="string", description="Has jobs/ and conf/, on every worker."
    ),
    "properties": Param(
        "conf/yarn.conf", type="string", description="Spark properties, relative to the checkout."
    ),
    "spark": Param(
        {"spark.yarn.dist.archives": "hdfs:///apps/mach-spark/environment.tar.gz#environment"},
        type="object",
        description="More Spark properties, which win over those in the file.",
    ),
}


# The operator's fields are functions and not templates, so that a param is never taken for code.
def application(context: Any, jinja_env: Any) -> str:
    return str(Path(context["params"]["checkout"], "jobs", "interval.py"))


def properties(context: Any, jinja_env: Any) -> dict[str, Any]:
    """Passed one by one, since --properties-file would hide the site's spark-defaults.conf."""
    params = context["params"]
    text = Path(params["checkout"], params["properties"]).read_text()
    found = dict(re.findall(r"^[ \t]*(spark\.[^\s=]+)[ \t=]+(.*\S)", text, re.MULTILINE))
    found.pop("spark.master", None)  # The connection names it.
    return found | params["spark"]


def start_of(context: Any) -> datetime:
    if (start := context.get("data_interval_start")) is None:
        raise ValueError("this run has no data interval; trigger it with a logical date")
    return start.astimezone(UTC)


def arguments(context: Any, jinja_env: Any) -> list[str]:
    params = context["params"]
    return [
        "detect",
        f"--start={start_of(context).isoformat()}",
        f"--input={params['input']}",
        f"--output={params['output']}",
        f"--engine={params['engine']}",
        # Not nested in one object: YARN deletes every }} from a cluster-mode job's arguments.
        *(
            f"--{name}={json.dumps(params[name])}"
            for name in ("decompose", "score", "update", "alerts")
        ),
    ]


def read_summary(context: Any) -> dict[str, Any]:
    """By a small Spark job on this worker, as a driver in the cluster can hand nothing back."""
    params = context["params"]
    source = f"{params['output'].rstrip('/')}/summaries/{start_of(context):%Y-%m-%dT%H%M}.json"
    if params["engine"] == "local" and ":/" not in source:  # It is on this worker's own disk.
        return json.loads(Path(source).expanduser().read_text(encoding="utf-8"))
    # Of the job's properties, only those that say how to reach its files apply here.
    needed = ("spark.hadoop.", "spark.jars", "spark.kerberos.", "spark.pyspark.driver.")
    own = {key: value for key, value in properties(context, None).items() if key.startswith(needed)}
    command = ["spark-submit", "--master=local[1]", "--deploy-mode=client"]
    own |= {"spark.ui.enabled": "false", "spark.log.level": "WARN"}
    own |= {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    command += [f"--conf={key}={value}" for key, value in own.items()]
    command.append(str(Path(params["checkout"], "jobs", "summary.py")))
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory, "summary.json")
        # Not check=True, whose error would repeat the command, with any keys in it.
        if subprocess.run(
            [*command, params["output"], start_of(context).isoformat(), copy]
        ).returncode:
            raise RuntimeError(f"cannot read {source}; the log above says why")
        return json.loads(copy.read_text(encoding="utf-8"))


@task(multiple_outputs=True)
def summary(**context: Any) -> dict[str, Any]:
    """Gives later tasks `critical_count`, `report` and more. A day without data is skipped."""
    found = read_summary(context)
    if empty := found["empty_intervals"]:
        message = f"no data at {context['params']['input']}; intervals in a row: {empty}"
        too_many = empty > context["params"]["max_empty_intervals"]
        raise (AirflowFailException if too_many else AirflowSkipException)(message)
    return found


with DAG(
    "mach_spark",
    schedule=SCHEDULE,
    start_date=FIRST_DAY,
    catchup=True,
    # The days after a failed one wait as active runs. If they could take every slot, the failed
    # day would find none when it is cleared. `depends_on_past` is what lets one work at a time.
    max_active_runs=100_000,
    params=PARAMS,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
    doc_md=__doc__,
) as dag:
    detect = SparkSubmitOperator(
        task_id="detect",
        name="mach-spark detect",
        application=application,
        application_args=arguments,
        conf=properties,
        depends_on_past=True,
        # A retry submits again, which is safe, and so needs no access to YARN's REST API.
        durable=False,
    )
    day = summary()
    detect >> day
    # A task of your own goes here: notify(day["critical_count"], day["report"])
