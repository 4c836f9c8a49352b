import shlex
import signal
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any

from mach_spark import words
from mach_spark.alerts.notifier import DESTINATIONS
from mach_spark.api.detect import DetectResult, detect
from mach_spark.api.repeat import repeat
from mach_spark.cli import score, shared, update
from mach_spark.ingest.guess.command import AmbiguousTable, as_flags
from mach_spark.monitor.score_store import dump_scores
from mach_spark.storage.stored_format import to_record

REQUIRED = ("data", "output")
_KEYS = ("warnings", "output", "report", "chosen", "warm_up", "entries", "late", "repeated")
_COUNTS = ("incident_count", "critical_count", "undelivered", "failed")


def configure(parser: ArgumentParser) -> None:
    shared.add_input(parser)
    add = parser.add_argument
    add("--output", metavar="DIR", help="for the model, the scores and the report")
    add("--overwrite", action="store_true", help="start afresh where DIR holds an earlier run")
    score.add_scoring(parser)
    update.add_folding(parser)
    update.add_retention(parser)
    add("--seed", help="of the samples that large fits start on (default: 0)")
    add("--every", metavar="5m", help="keep running, and take the next window at this interval")
    for_server = shared.add_server(parser, "how far back the first run reads (default: 14d)")
    for_server(
        "--delay", metavar="1m", help="until samples are complete (default: a step, up to 5m)"
    )
    add = parser.add_argument_group("the first run").add_argument
    add("--warm-up", metavar="STEPS|2d", help="to learn from and not score (default: a quarter)")
    add("--ranks", metavar="4,4,4", help="of the model (default: auto)")
    add("--max-error", metavar="0.1", help="in place of --ranks: the error that the model keeps")
    add("--missing", metavar="zero|ignore", help="what absent cells mean to the model")
    add = parser.add_argument_group("alerts").add_argument
    add("--alertmanager", metavar="URL", help="fire and resolve critical and warning incidents")
    add("--webhook", metavar="URL", help="post the same events as JSON")
    add("--textfile", metavar="FILE.prom", help="write metrics for node_exporter's collector")
    add("--fail-on", metavar="critical|warning", help="exit with 3 if the window has an incident")
    shared.add_table(parser)
    shared.add_engine(parser)


def run(every: str | None = None, **arguments: Any) -> shared.Outcome | Iterator[shared.Outcome]:
    if every is None:
        return _run_once(**arguments)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # which cleans up, as Ctrl-C does
    return repeat(_run_once, every, arguments)


def _run_once(data: str, output: str, **options: Any) -> shared.Outcome:
    try:
        result = detect(data, output, **options)
    except AmbiguousTable as error:
        error.command = shlex.join(["mach-spark", "detect", data, "--output", output])
        error.options |= {name: own for name, own in options.items() if own is not False}
        error.options |= {name: "URL" for name in DESTINATIONS if name in options}  # It is secret.
        raise
    model, scores, change = result.model, result.scores, result.rank_change
    record = to_record(result, (*_KEYS, *_COUNTS, "batch", "notes")) | {
        "scores": scores and dump_scores(scores)
    }
    record |= {"shape": model.shape, "ranks": model.ranks, "accuracy": model.accuracy}
    record["rank_change"] = change and change.to_json()
    return shared.Outcome(record, summary(result), exit_status(result))


def exit_status(result: DetectResult) -> int:
    """Return 3 for `--fail-on`, or else 1 for an undelivered event."""
    if result.failed:
        return 3
    return 1 if result.undelivered else 0


def summary(result: DetectResult) -> list[str]:
    model, scores = result.model, result.scores
    lines = shared.warned(result.warnings)
    if result.chosen:
        lines.append(f"Chose {as_flags(result.chosen)}")
    if result.repeated:
        lines.append(f"Nothing is new, so {result.output} is unchanged")
    else:
        lines.append(f"{'Wrote' if result.warm_up else 'Updated'} {result.output}")
    rows = [("tensor", shared.described(model.shape, model.modes))]
    if result.warm_up:
        warm_up = words.plural(result.warm_up, "step")
        if not (model.history and model.history.expired):
            [end] = model.layout.time_axis.text(slice(result.warm_up - 1, result.warm_up))
            warm_up += f", up to {end}"
        rows.append(("warm-up", warm_up))
    if result.late and not result.repeated:
        rows.append(("left out", f"{result.late:,} entries, as late or repeated"))
    if result.rank_change:
        rows.append(("ranks", result.rank_change.describe()))
    lines += shared.aligned(rows) + (score.summary(scores) if scores else [])
    said = {*result.warnings, *(scores.notes if scores else ())}
    others = [note for note in result.notes if note not in said]
    return [*lines, *shared.noted(others), f"Open {result.report}"]
