"""Drive the mini cluster, Airflow and fresh venvs through their own commands."""

import getpass
import json
import posixpath
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mach_spark.storage.locate import locate
from tests.processes import environment, run, spark_submit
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

    def submit(self, mode, job, *arguments, settings=()):
        """The command of docs/operations.md."""
        driver = ["--conf", f"spark.pyspark.driver.python={sys.executable}"]
        command = spark_submit(
            *("--deploy-mode", mode, *(driver if mode == "client" else [])),
            *("--load-spark-defaults", "--properties-file", ROOT / "conf" / "yarn.conf"),
            *("--archives", "hdfs:///apps/mach-spark/environment.tar.gz#environment"),
            *(word for setting in settings for word in ("--conf", setting)),
        )
        env = environment(**self.variables)
        return run([*command, job, *arguments], env=env, cwd=self.directory)

    def driver_log(self):
        """What the latest application's first container printed."""
        first = max(self.directory.glob("logs/*/*/container_*_000001"), key=lambda path: path.name)
        return (first / "stdout").read_text() + (first / "stderr").read_text()


@dataclass(frozen=True)
class Airflow:
    program: Path
    home: Path

    @property
    def variables(self):
        return {"AIRFLOW_HOME": str(self.home), "AIRFLOW__CORE__LOAD_EXAMPLES": "False"}

    def test(self, day, params, *, master, deploy_mode="client", **variables):
        """Run the DAG for the interval that starts on `day`."""
        connection = {"conn_type": "spark", "host": master, "extra": {"deploy-mode": deploy_mode}}
        variables |= self.variables | {"AIRFLOW_CONN_SPARK_DEFAULT": json.dumps(connection)}
        # A manual run gets the latest interval that has ended by its date.
        command = [self.program, "dags", "test", "mach_spark", day + 1]
        params = json.dumps({"checkout": str(ROOT), **params})
        return run([*command, "--conf", params], env=environment(**variables), cwd=self.home)
