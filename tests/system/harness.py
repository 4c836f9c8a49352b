"""Drive the mini cluster, Airflow and fresh venvs through their own commands."""

import getpass
import json
import os
import posixpath
import shlex
import shutil
import socket
import sqlite3
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mach_spark.storage.locate import locate
from tests.processes import HUNG_SECONDS, environment, run, spark_submit, started
from tests.support import ROOT


def install(venv, *requirements):
    """Make a venv with only these requirements, and return its directory of scripts."""
    uv = [sys.executable, "-m", "uv", "--quiet"]
    run([*uv, "venv", "--python", sys.executable, venv])
    run([*uv, "pip", "install", "--python", venv, *requirements])
    return venv / "bin"


def exported(script):
    """The variables that an env.sh sets."""
    return dict(word.split("=", 1) for word in shlex.split(script.read_text()) if word != "export")


@dataclass(frozen=True)
class Cluster:
    directory: Path

    def control(self, action, *arguments, **options):
        script = ROOT / "scripts" / "mini_cluster.py"
        return run([sys.executable, script, action, self.directory, *arguments], **options)

    def locate(self, path):
        """A relative path is in the user's home directory."""
        return locate(self.hdfs + posixpath.join(f"/user/{getpass.getuser()}", path))

    def put(self, source, path):
        self.locate(path).upload(source)

    def get(self, path, target):
        with self.locate(path).fetch() as copy:
            return shutil.copytree(copy, target)

    @property
    def variables(self):
        return exported(self.directory / "env.sh")

    @property
    def hdfs(self):
        site = ElementTree.parse(self.directory / "conf" / "core-site.xml")
        return site.findtext("property[name='fs.defaultFS']/value")

    def submit(self, mode, job, *arguments, settings=(), status=0):
        """The command of docs/operations.md."""
        driver = ["--conf", f"spark.pyspark.driver.python={sys.executable}"]
        program = (
            spark_submit() if mode == "client" else [sys.executable, ROOT / "scripts/submit.py"]
        )
        command = [
            *program,
            *("--deploy-mode", mode, *(driver if mode == "client" else [])),
            *("--load-spark-defaults", "--properties-file", ROOT / "conf" / "yarn.conf"),
            *("--archives", "hdfs:///apps/mach-spark/environment.tar.gz#environment"),
            *(word for setting in settings for word in ("--conf", setting)),
        ]
        env = environment(**self.variables)
        return run([*command, job, *arguments], env=env, cwd=self.directory, status=status)


@dataclass(frozen=True)
class Airflow:
    program: Path
    home: Path

    @property
    def variables(self):
        return {"AIRFLOW_HOME": str(self.home), "AIRFLOW__CORE__LOAD_EXAMPLES": "False"}

    def environment(self, master, deploy_mode="client", **variables):
        connection = {"conn_type": "spark", "host": master, "extra": {"deploy-mode": deploy_mode}}
        variables |= self.variables | {"AIRFLOW_CONN_SPARK_DEFAULT": json.dumps(connection)}
        return environment(**variables)

    def command(self, *words, env=None):
        return run([self.program, *words], env=env or environment(**self.variables), cwd=self.home)

    def test(self, day, params, **settings):
        """Run the DAG for the interval that starts on `day`."""
        params = json.dumps({"checkout": str(ROOT), **params})
        # A manual run gets the latest interval that has ended by its date.
        words = ["dags", "test", "mach_spark", day + 1, "--conf", params]
        return self.command(*words, env=self.environment(**settings))

    @contextmanager
    def scheduling(self, **settings):
        """Run the scheduler, and the server that its tasks report to."""
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        env = self.environment(**settings) | {
            "PATH": f"{environment()['PATH']}{os.pathsep}{self.program.parent}",
            "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
            "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{port}/execution/",
            "AIRFLOW__CORE__PARALLELISM": "2",
        }
        server = ["api-server", "--host=127.0.0.1", f"--port={port}", "--apps=execution"]
        with (self.home / "services.log").open("w") as log:
            options = {"env": env, "cwd": self.home, "stdout": log, "stderr": log}
            with started([self.program, *server], **options):
                self.command("dags", "reserialize", env=env)
                self.command("dags", "unpause", "mach_spark", env=env)
                wait_until(lambda: is_listening(port))
                with started([self.program, "scheduler", "--skip-serve-logs"], **options):
                    yield

    def query(self, statement):
        with closing(sqlite3.connect(self.home / "airflow.db", timeout=60)) as database:
            return database.execute(statement).fetchall()

    def states(self, task):
        """The task's state in each run, in the order of the days."""
        rows = self.query(
            "select t.task_id, t.state from task_instance t join dag_run r using (dag_id, run_id) "
            "where t.working_set order by r.logical_date"
        )
        return [state for name, state in rows if name == task]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition):
    deadline = time.monotonic() + HUNG_SECONDS / 2
    while not condition():
        assert time.monotonic() < deadline, "the wait timed out"
        time.sleep(1)
