"""A user's program, written against release 1560c75, that uses everything the release offered.

    python program_0_1.py JOBS

It reads ../inputs, writes to the current directory, and leaves what it saw in seen.pickle. JOBS is
the jobs/ directory of the version that runs it. Never adapt a call here to a later version.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import records
from pyspark.sql import SparkSession
from running import INPUTS, command, dag_params, flags, job, printed, run_parts
from scipy.sparse import coo_array

import mach_spark

HISTORY, TODAY = INPUTS / "history.parquet", INPUTS / "day-04.parquet"
RUN = {"engine": "local", "master": None, "memory": "1g", "overwrite": True}
MODES = {"modes": ["host", "metric", "time"], "time_bucket": "15min"}
LONG = MODES | {"value": "reading", "duplicates": "mean", "bad_rows": "error"}
WIDE = MODES | {"metrics": "cpu,disk,memory", "columns": "host,time,cpu,disk,memory,network"}
DIALECT = {"delimiter": ";", "encoding": "cp1251", "decimal": ",", "date_order": "dmy"}
UNSET = dict.fromkeys([*WIDE, *DIALECT, "count", "index_base"])  # None means the default.
# Each input's path, the options that it is always read with, and those that only a new tensor has.
TABLES = {
    "long": (HISTORY, LONG, {"standardize": ["host", "metric"]}),
    "wide": (INPUTS / "wide.csv", WIDE | DIALECT | {"bad_rows": "skip"}, {}),
    "counts": (INPUTS / "events.parquet", MODES | {"count": True, "time_bucket": "1h"}, {}),
    "indices": (INPUTS / "tensor.parquet", {"index_base": 1}, {"shape": (13, 10, 40)}),
}
FITS = {
    "default": {"ranks": (3, 3, 3)},
    "refined": {"ranks": (3, 3, 3), "p": 0.5},
    "exact": {"ranks": "3,3,3", "p": 1},
    "hooi": {"ranks": (3, 3, 3), "method": "hooi", "p": 0.5, "seed": 2},
    "hosvd": {"ranks": (3, 3, 3), "method": "hosvd", "p": 0.5, "svd": "auto"},
    "one-scan": {"ranks": (3, 3, 3), "max_scans": 1, "p": 0.5},
    "max-error": {"max_error": 0.2, "p": "auto"},
    "masked": {"ranks": (3, 3, 3), "missing": "ignore", "p": 1},
    "all": {"ranks": (3, 3, "all"), "mode_product": "join", "p": 1},
}
TABLE_FLAGS = "--modes host,metric,time --value reading --time-bucket 15min"
COMMANDS = {
    "decompose": f"{HISTORY} --output model --ranks 3,3,3 -p 1 {TABLE_FLAGS}"
    " --standardize host,metric",
    "prepare": f"{HISTORY} --output tensor {TABLE_FLAGS}",
    "sample": f"{HISTORY} --output sample -p 0.5 --seed 3 {TABLE_FLAGS}",
    "evaluate": f"model {HISTORY} --against ../hooi --bound",
    "export": "model --format reconstruction --select host=h1,h2 --output values",
    "generate": "monitoring --shape 4,3,300 --seed 2 --shuffle --output generated",
    "score": f"model {TODAY} --per host,time --output scores",
    "report": "model --scores scores --output report.html",
    "update": f"model {TODAY} --forget 0.9",
    "stream": "../incoming --model model --checkpoint state --output batches --once",
    "demo": "--seed 1 --output demo",
}


def package():
    return {
        "names": set(mach_spark.__all__),
        "error": issubclass(mach_spark.InputError, ValueError),
    }


def tensors():
    for name, (path, reading, layout) in TABLES.items():
        options = reading | layout | RUN
        tensor = mach_spark.prepare(data=path, output=f"{name}-tensor", **options)
        sample = mach_spark.sample(data=path, output=f"{name}-sample", p=0.5, seed=3, **options)
        yield f"{name} tensor", (records.stored(tensor), records.parquet(f"{name}-tensor"))
        yield f"{name} sample", (records.stored(sample), records.parquet(f"{name}-sample"))


def fits():
    for name, (path, reading, layout) in TABLES.items():
        model = mach_spark.decompose(path, (3, 3, 3), p=1, output=name, **reading, **layout, **RUN)
        yield name, records.model(model)
    for name, options in FITS.items():
        yield (
            name,
            records.model(mach_spark.decompose(data=HISTORY, output=name, **LONG, **options)),
        )
    array = np.random.default_rng(0).normal(size=(6, 5, 4))
    for name, data in {"numpy": array, "scipy": coo_array(array), "stored": "long-tensor"}.items():
        yield name, records.model(mach_spark.decompose(data, (2, 2, 2), p=1))
    frame = pd.read_parquet(HISTORY)
    yield "pandas", records.model(mach_spark.decompose(frame, "3,3,3", p=1, **LONG))
    yield "sample", records.model(mach_spark.decompose("long-sample", (3, 3, 3)))

    mach_spark.load("long").save(path="copy", overwrite=True)
    model = mach_spark.load(path="copy")
    yield "loaded", (isinstance(model, mach_spark.Model), records.model(model))
    hours = slice("2025-03-01 06:00", "2025-03-01 09:00")
    yield "values", model.reconstruct(selection={"metric": "cpu"}, host=["h1", "h2"], time=hours)


def evaluations():
    for name, (path, reading, _) in TABLES.items():
        yield name, records.evaluation(mach_spark.evaluate(name, path, **reading, **RUN))
    yield "new host", records.evaluation(mach_spark.evaluate("long", INPUTS / "day-0[34].parquet"))
    found = mach_spark.evaluate(model="hosvd", data=HISTORY, against="exact", bound=True)
    yield "bound", records.evaluation(found)


def exports():
    selections = {"reconstruction": {"host": ["h1", "h2"], "time": slice("2025-03-03", None)}}
    for kind in ("npz", "mat", "csv", "reconstruction"):
        path, select = f"export.{kind}", selections.get(kind)
        result = mach_spark.export(model="long", output=path, format=kind, select=select, **RUN)
        yield kind, (result, records.exported(path, kind))


def monitoring():
    for name, (path, reading, _) in TABLES.items():
        model = mach_spark.load(name)
        yield f"score {name}", records.scores(mach_spark.score(model, path, **reading, **RUN))
        yield f"update {name}", records.update(mach_spark.update(model, path, **reading, **RUN))
    yield "score", records.scores(mach_spark.score("long", TODAY))
    found = mach_spark.score(model="long", data=TODAY, output="scores", per="time", threshold=2)
    yield "score to files", (records.scores(found), records.parquet("scores"))
    options = {"scores": "scores", "against": "exact", **RUN}
    yield "report", mach_spark.report(model="long", output="report.html", **options)
    shutil.copytree("long", "updated")
    result = mach_spark.update(model="updated", data=TODAY, forget=0.9, p=0.5, seed=1)
    yield "update", records.update(result)

    shutil.copytree("long", "streamed")
    Path("incoming").mkdir()
    for age, name in enumerate(["day-05.parquet", "day-04.parquet"]):
        os.utime(shutil.copy(INPUTS / name, "incoming"), (time.time() - 1 - age,) * 2)
    options = UNSET | LONG | RUN | {"per": ["host", "time"], "threshold": None, "forget": 0.9}
    options |= {"p": 1, "seed": 1, "once": True, "max_files": 1, "interval": 1}
    places = {"model": "streamed", "checkpoint": "state", "output": "batches"}
    yield "stream", records.streamed(mach_spark.stream(directory="incoming", **places, **options))
    yield "batches", records.parquet("batches")


def later_days():
    """How well each stored model serves, for the present code to match on the release's models."""
    for name in ("long", "updated", "one-scan", "masked", "all"):
        found = mach_spark.score(name, INPUTS / "day-06.parquet").incident_count
        updated = mach_spark.update(mach_spark.load(name), INPUTS / "day-05.parquet").model
        yield name, (found, mach_spark.evaluate(updated, INPUTS / "day-05.parquet").accuracy)


def on_spark():
    for name in ("long", "indices"):  # The release's unfolding of a text file can't be read.
        path, reading, layout = TABLES[name]
        yield name, records.matrix(mach_spark.unfold(path, 0, **UNSET | reading | layout))
    matrix = mach_spark.unfold(data="long-tensor", mode="metric", transpose=True, p=0.5, seed=1)
    yield "transposed", records.matrix(matrix)
    frame = SparkSession.active().read.parquet(str(INPUTS / "tensor.parquet"))
    model = mach_spark.decompose(frame, (2, 2, 2), p=1, engine="spark", master="local[1]")
    yield "frame", records.model(model)


def every_command(run):
    Path(run.__name__).mkdir()
    with chdir(run.__name__):
        for name, arguments in COMMANDS.items():
            yield name, printed(run, f"{name} {arguments}")
            yield f"flags of {name}", flags(run, name)
        yield "generated", records.parquet("generated")


def commands():
    yield from every_command(command)
    line = f"decompose {HISTORY} --output configured --config {INPUTS}/job.toml --seed 2 --quiet"
    yield "job file", printed(command, line)


def jobs():
    yield from every_command(job)
    yield "flags of interval", flags(job, "interval")
    settings = {"decompose": LONG | {"ranks": [3, 3, 3]}, "score": {"per": ["host", "time"]}}
    settings |= {"update": {"forget": 0.9}, "report": {"memory": "1g"}}
    options = shlex.join(f"--{name}={json.dumps(value)}" for name, value in settings.items())
    options += f" --input {INPUTS}/day-%d.parquet --output daily --engine local"
    for step, day in [("score", 1), ("score", 2), ("update", 2), ("report", 2), ("score", 9)]:
        yield f"interval {step} {day}", job(f"interval {step} --start 2025-03-0{day} {options}")[0]
    yield "interval bad path", job(f"interval score --start 2025-03-03 {options} --input no/%d")[0]
    yield "interval outputs", {str(path) for path in Path("daily").glob("[rs]*/2025*")}
    yield "interval model", mach_spark.load("daily/model").shape


def dag():
    for name, _ in dag_params():
        yield name, "Param"


def errors():
    for line in (
        "--version",
        "no-such-command",
        "decompose",
        "decompose nowhere --ranks 2,2,2 --output unwritten",
        "decompose long-tensor --ranks 2,2,2 --output long",
        "decompose long-tensor --ranks 2,2,2 --output unwritten -p 7",
        "decompose long-tensor --ranks 2,2,2 --output unwritten --no-such-flag",
        "decompose long-tensor --config nowhere.toml",
        "score nowhere long-tensor --output unwritten",
        "export long --format no-such-format --output unwritten",
    ):
        yield line, command(line)[0]
    process = subprocess.run([sys.executable, "-m", "mach_spark", "update"], check=False)
    yield "python -m", process.returncode
    for name, options in {"value": {"p": 7}, "keyword": {"no_such_keyword": 1}}.items():
        try:
            mach_spark.decompose("long-tensor", (2, 2, 2), **options)
        except (mach_spark.InputError, TypeError) as error:
            yield f"bad {name}", isinstance(error, mach_spark.InputError)


if __name__ == "__main__":
    parts = package, tensors, fits, evaluations, exports, monitoring, later_days, on_spark
    run_parts(*parts, commands, jobs, dag, errors)
