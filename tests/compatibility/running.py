"""What the users' programs share: running commands and jobs, and saving what they saw."""

import ast
import io
import json
import pickle
import re
import runpy
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

from pyspark.sql import SparkSession

import mach_spark
from mach_spark.cli import main

JOBS = Path(sys.argv[1])
INPUTS = Path("../inputs").resolve()


def command(line):
    """The exit status and the output of `mach-spark LINE`."""
    with redirect_stdout(io.StringIO()) as output:
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
    return status, output.getvalue()


def job(line):
    """The same for `jobs/LINE`, where the first word names the script."""
    name, *arguments = shlex.split(line)
    script = str(JOBS / f"{name}.py")
    status = 0
    with redirect_stdout(io.StringIO()) as output, mock.patch("sys.argv", [script, *arguments]):
        try:
            runpy.run_path(script, run_name="__main__")
        except SystemExit as stop:
            status = stop.code
    return status, output.getvalue()


def printed(run, line):
    status, output = run(f"{line} --json")
    assert status == 0, f"exit {status} from {line}"
    return json.loads(output.replace(f"{Path.cwd()}/", ""))


def flags(run, name):
    status, output = run(f"{name} --help")
    return status, set(re.findall(r"^  (?:-h, )?(--?[a-z][a-z-]*)", output, re.MULTILINE))


def dag_params():
    """Yield the name and the syntax tree of each of the DAG's params, without Airflow."""
    for node in ast.walk(ast.parse((JOBS / "airflow_dag.py").read_text())):
        if isinstance(node, ast.Dict):
            for key, value in zip(node.keys, node.values, strict=True):
                if isinstance(value, ast.Call) and ast.unparse(value.func) == "Param":
                    yield key.value, value


def run_parts(*parts):
    """Run each part in one Spark session, and write what they yield to seen.pickle."""
    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.sql.shuffle.partitions", 1).getOrCreate():
        seen = {part.__name__: dict(part()) for part in parts}
    Path("seen.pickle").write_bytes(pickle.dumps((mach_spark.__file__, seen)))
