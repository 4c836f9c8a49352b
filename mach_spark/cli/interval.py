"""One step of a scheduled job for one data interval. Every step can be repeated safely.

The steps are score, update and report, in that order. They decide here, and not in the scheduler,
whether there is a model and whether there is data: a scheduler may have no access to the file
system, and YARN's cluster mode does not hand it an exit status.
"""

import json
import re
from argparse import ArgumentParser
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import mach_spark
from mach_spark.cli.shared import Outcome
from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError, MissingInput
from mach_spark.options.run import RunOptions
from mach_spark.runtime import Runtime, start_runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import published

REQUIRED = ("step", "start", "input", "output")
FUNCTIONS = ("decompose", "score", "update", "report")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("step", choices=STEPS)
    add("--start", type=datetime.fromisoformat, help="of the interval, such as 2025-01-31")
    add("--input", help="a path with strftime codes for the start")
    add("--output", help="holds model/, scores/ and reports/")
    for function in FUNCTIONS:
        add(f"--{function}", type=json.loads, metavar="JSON", help=f"keywords of {function}")
    add("--engine", choices=["auto", "local", "spark"])


def run(
    step: str, start: datetime, input: str, output: str, engine: str = "auto", **settings: Any
) -> Outcome:
    with start_runtime(RunOptions(engine), input, output) as runtime:
        root, name = runtime.locate(output), f"{start:%Y-%m-%dT%H%M}"
        interval = Interval(
            data=start.strftime(input),
            model=root.child("model"),
            scores=root.child("scores").child(name),
            report=root.child("reports").child(f"{name}.html"),
            options={f: {"engine": engine, **(settings.get(f) or {})} for f in FUNCTIONS},
        )
        try:
            if step == "score":
                require_data(runtime, input, interval.data)
            elif not interval.scores.exists():
                # Also when data has arrived since: the model must not learn what was never scored.
                raise EmptyInput("it has no scores")
            STEPS[step](interval)
        except EmptyInput as error:
            log.warning("nothing to do for %s: %s", start, error)
    return Outcome({"step": step}, [f"Finished the step {step} for {start}"])


@dataclass(frozen=True)
class Interval:
    data: str
    model: Location
    scores: Location
    report: Location
    options: dict[str, dict[str, Any]]  # for each of FUNCTIONS


def score(interval: Interval) -> None:
    if interval.scores.exists():
        # The model may have learnt this interval since, and would find less in it.
        log.info("keeping the scores in %s", interval.scores)
        return
    model = interval.model.uri
    if not published(interval.model).exists():
        log.info("creating the model %s", interval.model)
        mach_spark.decompose(interval.data, output=model, **interval.options["decompose"])
    mach_spark.score(model, interval.data, output=interval.scores.uri, **interval.options["score"])


def update(interval: Interval) -> None:
    mach_spark.update(interval.model.uri, interval.data, **interval.options["update"])


def report(interval: Interval) -> None:
    options = {"scores": interval.scores.uri, "overwrite": True, **interval.options["report"]}
    mach_spark.report(interval.model.uri, interval.report.uri, **options)


STEPS = {"score": score, "update": update, "report": report}


def require_data(runtime: Runtime, pattern: str, path: str) -> None:
    """Tell an interval that nobody wrote from a wrong path, by the directory that all share."""
    try:
        runtime.locate(path).files()
    except MissingInput as error:
        fixed = re.split(r"[%*?\[{]", pattern)[0]
        shared = runtime.locate(fixed[: fixed.rfind("/") + 1] or ".")
        if not shared.is_dir():
            raise InputError(f"{shared} is not a directory; check the input's path") from error
        raise EmptyInput(error.message) from error
