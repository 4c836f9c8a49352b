from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.score import score
from mach_spark.cli import shared
from mach_spark.models.align import listed
from mach_spark.monitor.results import Incident, Scores, dump_scores

REQUIRED = ("model", "data", "output")
_PRINTED = 10


def configure(parser: ArgumentParser) -> None:
    shared.add_model(parser)
    shared.add_input(parser)
    shared.add_output(parser, "DIR", "the directory of Parquet to write")
    add_scoring(parser)
    shared.add_reading(parser)
    shared.add_engine(parser)


def add_scoring(parser: ArgumentParser) -> None:
    parser.add_argument("--per", metavar="host,time", help="the modes that a score is taken for")
    parser.add_argument(
        "--threshold", metavar="X", help="to alert above (default: learnt in training)"
    )


def run(model: str, data: str, output: str, **options: Any) -> shared.Outcome:
    scores = score(model, data, output=output, **options)
    return shared.Outcome(
        dump_scores(scores) | {"output": output}, [f"Wrote {output}", *summary(scores)]
    )


def summary(scores: Scores) -> list[str]:
    incidents = words.plural(scores.incident_count, "incident")
    rows = [
        ("scores", f"{scores.rows:,}, per {', '.join(scores.per)}"),
        ("alerts", f"{scores.alerts:,} above {scores.threshold:.3g}, in {incidents}"),
    ]
    if scores.silent:
        silent = [f"{own.mode} {own.label} since {own.since}" for own in scores.silent]
        rows.append(("silent", words.some(silent)))
    if scores.unknown:
        rows.append(("never seen", listed(scores.unknown)))
    rows += [
        ("" if n else "worst", _line(own)) for n, own in enumerate(scores.incidents[:_PRINTED])
    ]
    return [*shared.aligned(rows), *shared.noted(scores.notes)]


def _line(incident: Incident) -> str:
    who = " ".join(f"{mode} {label}" for mode, label in incident.labels.items())
    when = f"{incident.start} for {words.plural(incident.steps, 'step')}" * (
        incident.start is not None
    )
    blamed = f": {', '.join(incident.culprits)}" * bool(incident.culprits)
    return f"{incident.peak:<6.3g} {', '.join(filter(None, [who, when]))}{blamed}"
