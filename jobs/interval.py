"""One step of a scheduled job for one data interval. Every step can be repeated safely.

    spark-submit jobs/interval.py score --start 2025-01-31 --input 'metrics/day=%Y-%m-%d' \\
        --output monitoring --decompose '{"ranks": [3, 3, 3]}' --score '{"per": ["i1", "i3"]}'

The steps are score, update and report, in that order. They decide here, and not in the scheduler,
whether there is a model and whether there is data: a scheduler may have no access to the file
system, and YARN's cluster mode does not hand it an exit status.
"""

import argparse
import json
import logging
import re
import sys
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import mach_spark
from mach_spark.errors import EmptyInput, InputError, MissingInput
from mach_spark.io.access import Runtime
from mach_spark.io.location import Location
from mach_spark.io.output import published
from mach_spark.options import RunOptions
from mach_spark.runtime import running

log = logging.getLogger("mach_spark")

FUNCTIONS = ("decompose", "score", "update", "report")


@dataclass(frozen=True)
class Interval:
    data: str
    model: Location
    scores: Location
    report: Location
    settings: dict[str, dict[str, Any]]
    engine: str

    def options(self, function: str) -> dict[str, Any]:
        return {"engine": self.engine, **self.settings[function]}


def score(interval: Interval) -> None:
    if interval.scores.exists():
        # The model may have learnt this interval since, and would find less in it.
        log.info("keeping the scores in %s", interval.scores)
        return
    model = interval.model.uri
    if not published(interval.model).exists():
        log.info("creating the model %s", interval.model)
        mach_spark.decompose(interval.data, output=model, **interval.options("decompose"))
    mach_spark.score(model, interval.data, output=interval.scores.uri, **interval.options("score"))


def update(interval: Interval) -> None:
    mach_spark.update(interval.model.uri, interval.data, **interval.options("update"))


def report(interval: Interval) -> None:
    options = {"scores": interval.scores.uri, "overwrite": True, **interval.options("report")}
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
        raise EmptyInput(str(error)) from error


def run(arguments: argparse.Namespace, runtime: Runtime) -> None:
    output, name = runtime.locate(arguments.output), f"{arguments.start:%Y-%m-%dT%H%M}"
    interval = Interval(
        data=arguments.start.strftime(arguments.input),
        model=output.child("model"),
        scores=output.child("scores").child(name),
        report=output.child("reports").child(f"{name}.html"),
        settings={function: getattr(arguments, function) or {} for function in FUNCTIONS},
        engine=arguments.engine,
    )
    if arguments.step == "score":
        require_data(runtime, arguments.input, interval.data)
    elif not interval.scores.exists():
        # Also when data has arrived since: the model must not learn what was never scored.
        raise EmptyInput("it has no scores")
    STEPS[arguments.step](interval)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("step", choices=STEPS)
    parser.add_argument("--start", required=True, type=datetime.fromisoformat)
    parser.add_argument("--input", required=True, help="a path with strftime codes for the start")
    parser.add_argument("--output", required=True, help="holds model/, scores/ and reports/")
    for function in FUNCTIONS:
        about = f"keywords of mach_spark.{function}"
        parser.add_argument(f"--{function}", type=json.loads, metavar="JSON", help=about)
    parser.add_argument("--engine", default="auto", choices=["auto", "local", "spark"])
    arguments = parser.parse_args()
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    try:
        with running(RunOptions(arguments.engine), arguments.input, arguments.output) as runtime:
            run(arguments, runtime)
    except EmptyInput as error:
        log.warning("nothing to do for %s: %s", arguments.start, error)
    except InputError as error:
        log.error("error: %s", error)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
