"""The real systems that these tests run against, each built once."""

import os
import re
import sys

import pytest

from tests.processes import run
from tests.support import ROOT
from tests.system.harness import Airflow, Cluster, exported, install

# The tests read tables of Airflow's database, which change from one minor version to the next.
AIRFLOW = ["apache-airflow==3.4.*", "apache-airflow-providers-apache-spark"]

# Set before any JVM starts, so that no client in its tasks looks beyond what it is given.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """HDFS and YARN."""
    cluster = Cluster(tmp_path_factory.mktemp("yarn") / "cluster")
    try:
        cluster.control("start")
        yield cluster
    finally:
        cluster.control("stop")


@pytest.fixture(scope="session")
def yarn(cluster):
    """The cluster, with the packed environment in place."""
    archive = cluster.directory.parent / "environment.tar.gz"
    run([sys.executable, ROOT / "scripts" / "pack_environment.py", archive])
    cluster.put(archive, "/apps/mach-spark/environment.tar.gz")
    archive.unlink()
    return cluster


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The variables that lead clients to a running server."""
    directory, script = tmp_path_factory.mktemp("s3"), ROOT / "scripts" / "mini_s3.py"
    try:
        run([sys.executable, script, "start", directory])
        yield exported(directory / "env.sh")
    finally:
        run([sys.executable, script, "stop", directory])


@pytest.fixture
def bucket(s3_server, tmp_path, monkeypatch):
    """The URI of an empty directory on the server, which the environment now points to."""
    for name in [name for name in os.environ if re.match("AWS_|HADOOP_CONF", name)]:
        monkeypatch.delenv(name)
    for name, value in s3_server.items():
        monkeypatch.setenv(name, value)
    return f"s3://data/{tmp_path.name}"


@pytest.fixture(scope="session")
def airflow_program(tmp_path_factory):
    """Airflow in a venv that lacks this package."""
    return install(tmp_path_factory.mktemp("airflow") / "venv", *AIRFLOW) / "airflow"


@pytest.fixture
def airflow(airflow_program, tmp_path):
    """A new Airflow home, with the DAG in its dags folder. A task that fails is not retried."""
    airflow = Airflow(airflow_program, tmp_path / "airflow")
    (airflow.home / "dags").mkdir(parents=True)
    dag = (ROOT / "jobs/airflow_dag.py").read_text().replace('"retries": 2', '"retries": 0')
    (airflow.home / "dags/mach_spark_dag.py").write_text(dag)
    airflow.command("db", "migrate")
    return airflow
