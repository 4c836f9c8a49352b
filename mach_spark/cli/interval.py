"""One step of a scheduled job for one data interval. Every step can be repeated safely.

The step `detect` does all of an interval's work, and `summary` prints again what it found. The
steps `score`, `update` and `report`, in that order, do the work as three jobs. They decide here,
and not in the scheduler, whether there is a model and whether there is data: a scheduler may have
no access to the file system, and YARN's cluster mode does not hand it an exit status.
"""

import inspect
import json
import re
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import mach_spark
from mach_spark import words
from mach_spark.alerts.notifier import DESTINATIONS, Notifier
from mach_spark.cli.shared import Outcome, warned
from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError, MissingInput
from mach_spark.models.base import Model
from mach_spark.monitor.coverage import NOTHING
from mach_spark.monitor.places import Places
from mach_spark.monitor.state import has_journal
from mach_spark.options.alerts import AlertOptions
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords
from mach_spark.options.run import RunOptions
from mach_spark.runtime import Runtime, start_runtime
from mach_spark.storage.location import Location
from mach_spark.storage.names import GLOB
from mach_spark.storage.output import is_published, publishing

REQUIRED = ("step", "start", "input", "output")
FUNCTIONS = ("decompose", "score", "update", "report")
_NAME = "%Y-%m-%dT%H%M"  # of an interval's files

# A partition's name holds a colon as %3A, which strftime would take for a padded weekday.
_ESCAPE = r"%[2-7][0-9A-F]|%3a|%2f|%[C-F][0-9A-F](?:%[89AB][0-9A-F])+"
_CODE = re.compile(rf"(?P<escape>{_ESCAPE})|%[-_0^#]*\d*[EO]?[A-Za-z%]")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("step", choices=["detect", "summary", *STEPS])
    add("--start", type=datetime.fromisoformat, help="of the interval, such as 2025-01-31")
    add("--input", help="a path with strftime codes for the start")
    add("--output", help="holds model/, scores/, reports/ and summaries/")
    for function in FUNCTIONS:
        add(f"--{function}", type=json.loads, metavar="JSON", help=f"keywords of {function}")
    add("--alerts", type=json.loads, metavar="JSON", help="alertmanager, webhook and textfile")
    add("--engine", choices=["auto", "local", "spark"])


def run(
    step: str, start: datetime, input: str, output: str, engine: str = "auto", **settings: Any
) -> Outcome:
    lines = [f"Finished the step {step} for {start}"]
    with start_runtime(RunOptions(engine), input, output) as runtime:
        interval = Interval(
            name=f"{start:{_NAME}}",
            pattern=input,
            data=_filled(input, start.strftime),
            root=runtime.locate(output),
            options={f: {"engine": engine, **(settings.get(f) or {})} for f in FUNCTIONS},
            alerts=_checked_alerts(step, settings.get("alerts") or {}),
        )
        if step in ("detect", "summary"):
            summary = summarized_detect(runtime, interval) if step == "detect" else stored(interval)
            warnings = summary.pop("warnings", [])
            lines += [f"  {key:<16} {value}" for key, value in summary.items() if value is not None]
            record = {"warnings": warnings, "step": step} | summary
            return Outcome(record, [*warned(warnings), *lines])
        try:
            if step == "score":
                require_data(runtime, interval)
            elif not is_published(interval.scores):
                # Also when data has arrived since: the model must not learn what was never scored.
                raise EmptyInput("it has no scores")
            STEPS[step](interval)
        except EmptyInput as error:
            log.warning("nothing to do for %s: %s", start, error)
    return Outcome({"step": step}, lines)


def _checked_alerts(step: str, alerts: Any) -> dict[str, Any]:
    names = [*DESTINATIONS, "textfile"]
    if not isinstance(alerts, dict) or not alerts.keys() <= set(names):
        raise InputError(f"--alerts takes a JSON object with any of {', '.join(names)}")
    if alerts and step in STEPS:
        raise InputError(f"the step {step} sends no alerts; use the step detect")
    return alerts


@dataclass(frozen=True)
class Interval:
    name: str
    pattern: str
    data: str  # the pattern with this interval's start
    root: Location
    options: dict[str, dict[str, Any]]  # for each of FUNCTIONS
    alerts: dict[str, Any]  # the keywords of detect that name destinations

    @property
    def model(self) -> Location:
        return self.root.child("model")

    @property
    def scores(self) -> Location:
        return self.root.child(f"scores/{self.name}")

    @property
    def report(self) -> Location:
        return self.root.child(f"reports/{self.name}.html")

    @property
    def summary(self) -> Location:
        return self.root.child(f"summaries/{self.name}.json")


def summarized_detect(runtime: Runtime, interval: Interval) -> dict[str, Any]:
    """Detect, and store what a later task needs to know. An empty interval has a summary too."""
    summary: dict[str, Any] = {"warnings": [], "incident_count": 0, "critical_count": 0}
    summary |= {"report": None, "scores": None, "empty_intervals": 0}
    found: dict[str, Any]
    try:
        require_data(runtime, interval)
        found = detect(interval)
    except EmptyInput as error:
        count = _empty_before(interval) + 1
        found = {"warnings": [f"{NOTHING}: {error}"], "empty_intervals": count}
        log.warning("%s in a row without data: %s", words.plural(count, "interval"), error)
        notifier = Notifier(from_keywords(AlertOptions, interval.alerts))
        delivery = notifier.deliver(Places.of_detect(interval.root), succeeded=False)
        found["warnings"] += delivery.warnings
    with publishing(interval.summary, overwrite=True) as partial:
        record = {"format_version": 1} | summary | found
        partial.write_bytes(f"{json.dumps(record, indent=2)}\n".encode())
    return summary | found


def stored(interval: Interval) -> dict[str, Any]:
    if (text := interval.summary.read_if_exists()) is None:
        raise InputError(f"{interval.summary} does not exist; run the step detect first")
    return json.loads(text)


def _empty_before(interval: Interval) -> int:
    directory, own = interval.summary.parent, interval.summary.name
    names = [entry.name for entry in directory.children()] if directory.is_dir() else []
    earlier = max((name for name in names if name[0].isdigit() and name < own), default=None)
    return json.loads(directory.child(earlier).read_bytes())["empty_intervals"] if earlier else 0


def detect(interval: Interval) -> dict[str, Any]:
    # `overwrite` would make every interval start afresh, and detect chooses `p` itself.
    given = interval.options["update"] | interval.options["score"]
    options = {name: value for name, value in given.items() if name not in ("overwrite", "p")}
    if not _has_started(interval):
        known = {*inspect.signature(mach_spark.detect).parameters, *JobKeywords.__annotations__}
        if interval.options["decompose"].keys() <= known - {"overwrite"}:
            options |= interval.options["decompose"]
        else:  # Only decompose has these keywords. It learns from all of the first interval.
            create_model(interval)
    result = mach_spark.detect(interval.data, interval.root.uri, **options | interval.alerts)
    # A repeat has the warnings of the first time, so that its summary is the same.
    warnings = list(dict.fromkeys([*result.delivery_warnings, *(result.scores or result).warnings]))
    found = {"incident_count": result.incident_count, "critical_count": result.critical_count}
    drawn: str | None = str(interval.report)
    try:
        report(interval, result.batch)
    except Exception as error:  # The window is committed, and later ones must not wait for this.
        warnings.append(f"{interval.report} could not be drawn: {error}")
        drawn = None
    if options.get("keep") is not None and not result.repeated:
        _remove_expired(interval, result.model)
    return {"warnings": warnings} | found | {"report": drawn, "scores": result.batch}


def _remove_expired(interval: Interval, model: Model) -> None:
    """Delete the reports and summaries of the intervals before the model's first step."""
    if not (clock := model.layout.time_axis).is_time:
        return
    first = f"{clock.at(slice(1)).astype('datetime64[m]')[0].item():{_NAME}}"
    for directory in interval.report.parent, interval.summary.parent:
        names = [file.name for file in directory.children()] if directory.is_dir() else []
        started = sorted(name for name in names if "0" < name[: len(first)] <= first)
        for name in started[:-1]:  # The last of these may still reach into the model.
            directory.child(name).remove()


def _has_started(interval: Interval) -> bool:
    """Return whether there is a model, or one that a killed run has committed."""
    return has_journal(Places.of_detect(interval.root)) or is_published(interval.model)


def create_model(interval: Interval) -> None:
    log.info("creating the model %s", interval.model)
    mach_spark.decompose(interval.data, output=interval.model.uri, **interval.options["decompose"])


def score(interval: Interval) -> None:
    if is_published(interval.scores):
        # The model may have learnt this interval since, and would find less in it.
        log.info("keeping the scores in %s", interval.scores)
        return
    if not is_published(interval.model):
        create_model(interval)
    options = interval.options["score"]
    mach_spark.score(interval.model.uri, interval.data, output=interval.scores.uri, **options)


def update(interval: Interval) -> None:
    mach_spark.update(interval.model.uri, interval.data, **interval.options["update"])


def report(interval: Interval, scores: str | None) -> None:
    options = {"scores": scores, "overwrite": True, **interval.options["report"]}
    mach_spark.report(interval.model.uri, interval.report.uri, **options)


STEPS = {"score": score, "update": update, "report": lambda own: report(own, own.scores.uri)}


def require_data(runtime: Runtime, interval: Interval) -> None:
    """Tell an interval that nobody wrote from a wrong path, by the directory that all share."""
    try:
        runtime.locate(interval.data).files()
    except MissingInput as error:
        marked = _filled(interval.pattern, lambda code: "%" if code == "%%" else "*")
        fixed = GLOB.split(marked)[0]
        shared = runtime.locate(fixed[: fixed.rfind("/") + 1] or ".")
        if not shared.is_dir():
            raise InputError(f"{shared} is not a directory; check the input's path") from error
        raise EmptyInput(error.message) from error


def _filled(pattern: str, text_of: Callable[[str], str]) -> str:
    """The pattern with a text in the place of each strftime code."""
    return _CODE.sub(lambda code: code["escape"] or text_of(code[0]), pattern)
