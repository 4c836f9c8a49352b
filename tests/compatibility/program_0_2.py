"""A user's program, written against release 5432138, that uses what that release added.

    python program_0_2.py JOBS

It is run like program_0_1.py. Never adapt a call here to a later version.
"""

import ast
import inspect
import json
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import records
from program_0_1 import COMMANDS, LONG, TABLE_FLAGS
from pyspark.sql import SparkSession
from running import INPUTS, command, dag_params, flags, job, printed, run_parts

import mach_spark

WINDOWS = {number: INPUTS / f"window-{number}.parquet" for number in (1, 2, 3, 4)}
FIRST_TWO = INPUTS / "window-[12].parquet"
SERIES = {"standardize": ["host", "metric"]}
FLOWS = {"modes": "src,dst,time", "time_bucket": "1h", "count": True}
# Each kind of model's input and options.
KINDS = {
    "tucker": (WINDOWS[1], LONG | SERIES | {"ranks": {"host": 3, "metric": 3, "time": 3}, "p": 1}),
    "cp": (WINDOWS[1], LONG | SERIES | {"ranks": 3, "kind": "cp"}),
    "non-negative-tucker": (WINDOWS[1], LONG | {"ranks": 4, "non_negative": True}),
    "non-negative-cp": (WINDOWS[1], LONG | {"ranks": 4, "kind": "cp", "non_negative": True}),
    "wavelet": (WINDOWS[1], LONG | SERIES | {"ranks": (3, 3), "wavelet": "db4", "max_error": 0.2}),
    "masked": (INPUTS / "holes.parquet", LONG | SERIES | {"ranks": 3, "missing": "ignore"}),
    "sparse": (INPUTS / "flows-1.parquet", FLOWS | {"ranks": (2, 2, 2)}),
}
MODEL_METHODS = "factor transform reconstruct to_xarray plot save"


def package():
    yield "names", set(mach_spark.__all__)
    for name in mach_spark.__all__:
        member = getattr(mach_spark, name)
        yield name, "class" if inspect.isclass(member) else records.signature(member)
    for name in MODEL_METHODS.split():
        yield f"Model.{name}", records.signature(getattr(mach_spark.Model, name))


def fits():
    for name, (path, options) in KINDS.items():
        yield name, records.model_0_2(mach_spark.decompose(path, output=name, **options))
    array = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 6)))
    model = mach_spark.decompose(array, modes="host,a,b", labels={"host": list("uvwxyz")}, p=1)
    yield "labelled array", records.model_0_2(model)


def notebook():
    model = mach_spark.load("tucker")
    tables = {
        "factor": model.factor(mode="host"),
        "transform": model.transform(data=WINDOWS[1], mode="host", engine="local"),
    }
    for name, table in tables.items():
        yield name, (table.index.tolist(), records.columns(table))
    yield "plot", type(model.plot(modes=["host", "time"], components=2)).__name__
    found = mach_spark.evaluate(model, WINDOWS[1], against="tucker", bound=True)
    results = [model.fit, found, found.bound, found.against[0]]
    yield "classes", [type(result).__name__ for result in results]
    for name in KINDS:
        mach_spark.export(name, f"{name}.npz", format="npz")
        yield f"export {name}", set(records.exported(f"{name}.npz", "npz"))


def reading():
    """The table options that this release added."""
    times = pd.date_range("2025-03-01", periods=8, freq="1h")
    rows = pd.DataFrame({"host": "a", "time": times.strftime("%H.%M %d.%m.%Y")})
    rows["bytes_total"] = 3600 * np.arange(8) ** 2
    rows["load"] = [1, 2, -9999, 4, 5, 6, 7, 8]
    options = {"modes": "host,metric,time", "metrics": "bytes_*,load", "time_bucket": "1h"}
    options |= {"counters": "bytes_total", "absent_values": -9999, "time_zone": "Europe/Berlin"}
    tensor = mach_spark.prepare(rows, "text-times", time_format="%H.%M %d.%m.%Y", **options)
    yield "text times", (records.stored(tensor), records.parquet("text-times"))
    rows["time"] = 3_600_000 * np.arange(8)
    tensor = mach_spark.prepare(rows, "number-times", time_unit="ms", **options)
    yield "number times", (records.stored(tensor), records.parquet("number-times"))
    yield "generate", mach_spark.generate("sparse", "generated", shape=(9, 8, 7), entries=50)


def monitoring():
    for name in KINDS:
        if name != "sparse":
            yield f"score {name}", records.scores_0_2(mach_spark.score(name, WINDOWS[2]))
    found = mach_spark.score("sparse", INPUTS / "flows-2.parquet")
    yield "score sparse", records.scores_0_2(found) | {"table": records.column_types(found.table)}
    found = mach_spark.score("tucker", WINDOWS[2], output="scores", normal_after="12h")
    yield "score to files", (records.scores_0_2(found), records.stored_scores("scores"))
    frame = SparkSession.active().read.parquet(str(WINDOWS[2]))
    frame = mach_spark.score_frame(model="tucker", data=frame, per="host,time", threshold=3)
    yield "score_frame", (set(frame.dtypes), frame.count())

    shutil.copytree("tucker", "streamed")
    result = mach_spark.update("streamed", WINDOWS[2], threshold=2, normal_after=48)
    yield "update", records.update_0_2(result)
    yield "update again", records.update_0_2(mach_spark.update("streamed", WINDOWS[2]))
    Path("incoming").mkdir()
    shutil.copy(WINDOWS[3], "incoming")
    places = {"model": "streamed", "checkpoint": "state", "output": "batches"}
    result = mach_spark.stream("incoming", once=True, normal_after="12h", **places)
    yield "stream", records.streamed_0_2(result)
    yield "stream's batch", records.stored_scores("batches/batch=000000")

    yield "rank change", records.rank_change(new_pattern().rank_change)
    yield "gaps", dict(gaps())


def new_pattern():
    """Update a model of one pattern with a window that has another."""
    angle = np.arange(128) / 5
    values = np.einsum("h,m,t->hmt", [1, 2, 3, 4], [1, 2], np.sin(angle))
    values[..., 64:] += np.einsum("h,m,t->hmt", [4, -2, 0, 0], [2, -1], np.cos(angle[64:]))
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["host", "metric", "time"])
    rows = pd.DataFrame({"value": values.ravel()}, index).reset_index()
    model = mach_spark.decompose(rows[rows.time < 64], max_error=0.05, modes=index.names, p=1)
    return mach_spark.update(model, rows[rows.time >= 64], max_rank=3)


def gaps():
    """Score the day on which one host joins and another stops, and the day after."""
    model = mach_spark.decompose(INPUTS / "history.parquet", 3, p=1, **LONG, **SERIES)
    day = pd.read_parquet(INPUTS / "day-04.parquet")
    yield "stopped", records.coverage(mach_spark.score(model, day))
    yield "came back", records.coverage(mach_spark.score(model, INPUTS / "day-0[45].parquet"))
    model = mach_spark.update(model, day[day.time.dt.hour < 2]).model
    yield "joined", records.coverage(mach_spark.score(model, day[day.time.dt.hour == 2]))


def detecting():
    """The directory `watch` is left with an open incident, and without the last window."""
    yield "first", records.detected(mach_spark.detect(FIRST_TWO, "watch", warm_up="3d", ranks=3))
    yield "next", records.detected(mach_spark.detect(data=WINDOWS[3], output="watch"))
    yield "repeated", records.detected(mach_spark.detect(WINDOWS[3], "watch"))
    yield "directory", records.detect_directory("watch")
    yield "batch", records.stored_scores("watch/scores/batch=000001")

    options = {"per": ["host", "time"], "threshold": 3, "normal_after": "12h", "warm_up": 192}
    options |= {"max_error": 0.3, "missing": "zero", "max_rank": 8, "forget": 0.9, "seed": 1}
    found = mach_spark.detect(FIRST_TWO, "told", overwrite=True, **options, **LONG, **SERIES)
    yield "every option", records.detected(found)

    demo = mach_spark.demo(output="demo", seed=1, engine="local")
    finding = demo.findings[0]
    record = records.attributes(demo, "false_alarms") | {"planted": finding.planted}
    record["incidents"] = records.each(finding.incidents, records.incident_0_2)
    record["classes"] = [type(result).__name__ for result in (demo, demo.scores)]
    yield "demo", record | {"shape": demo.model.shape, "report": Path(demo.report).name}


def commands():
    lines = COMMANDS | {
        "decompose": f"{WINDOWS[1]} --output model --ranks 3 -p 1 {TABLE_FLAGS}"
        " --standardize host,metric",
        "evaluate": f"model {WINDOWS[1]} --against ../tucker --bound",
        "score": f"model {WINDOWS[2]} --output scores --normal-after 12h",
        "update": f"model {WINDOWS[2]} --threshold 2 --normal-after 48",
        "detect": f"{FIRST_TWO} --output watch",
    }
    Path("command").mkdir()
    with chdir("command"):
        for name, arguments in lines.items():
            yield name, printed(command, f"{name} {arguments}")
            yield f"flags of {name}", flags(command, name)
        yield "detect as a job", printed(job, f"detect {WINDOWS[3]} --output watch --forget 0.9")
        line = f"decompose {WINDOWS[1]} --output cp --kind cp --non-negative --ranks 4"
        yield "cp", printed(command, f"{line} {TABLE_FLAGS}")
    yield "flags of interval", flags(command, "interval")


def intervals():
    """A first day, a day with an incident, and a day without data."""
    settings = {"decompose": LONG | SERIES | {"ranks": 3}, "update": {"forget": 0.9}}
    options = shlex.join(f"--{name}={json.dumps(value)}" for name, value in settings.items())
    options += f" --input {INPUTS}/window-%-d.parquet --output daily --engine local"
    for day in (1, 2, 9):
        yield f"detect {day}", printed(job, f"interval detect --start 2025-03-0{day} {options}")
        line = f"interval summary --start 2025-03-0{day} {options}"
        yield f"summary {day}", printed(command, line)
    status, _ = job("summary daily 2025-03-02T00:00 summary.json")
    yield "summary job", (status, set(json.loads(Path("summary.json").read_text())))
    yield "no summary", command(f"interval summary --start 2025-03-05 {options}")[0]
    yield "outputs", {str(path) for path in Path("daily").glob("*/2025*")}
    yield "directory", records.detect_directory("daily")


def dag():
    for name, call in dag_params():
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        default = ast.literal_eval(call.args[0])
        choices = set(keywords.get("enum", ()))
        yield name, {"default": default, "type": keywords.get("type"), "choices": choices}


def errors():
    for line in (
        "detect",
        "detect nowhere --output unwritten",
        "detect ../inputs/flows-2.parquet --output watch",
        "detect ../inputs/window-4.parquet --output watch --per metric,time",
        "detect ../inputs/window-1.parquet --output refused --warm-up never",
        "score tucker ../inputs/window-2.parquet --output unwritten --normal-after never",
        "update cp ../inputs/window-2.parquet",
        "decompose ../inputs/tensor.parquet --output unwritten --kind no-such-kind",
        "decompose ../inputs/tensor.parquet --output unwritten --wavelet no-such-wavelet",
        "interval no-such-step",
    ):
        yield line, command(line)[0]
    try:
        mach_spark.score_frame("tucker", WINDOWS[2])
    except mach_spark.InputError:
        yield "score_frame of a path", "InputError"


if __name__ == "__main__":
    parts = package, fits, notebook, reading, monitoring, detecting
    run_parts(*parts, commands, intervals, dag, errors)
