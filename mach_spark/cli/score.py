from argparse import ArgumentParser
from typing import Any

from mach_spark.api.score import score
from mach_spark.cli import shared
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import dump_scores

REQUIRED = ("model", "data", "output")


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
        "--threshold", metavar="X", help="to alert above; ordinary data scores 1 (default: 2)"
    )
    parser.add_argument(
        "--normal-after",
        metavar="STEPS|12h",
        help="how long a change must last to become the new normal (default: 96 steps)",
    )


def run(model: str, data: str, output: str, **options: Any) -> shared.Outcome:
    scores = score(model, data, output=output, **options)
    lines = [*shared.warned(scores.warnings), f"Wrote {output}", *summary(scores)]
    return shared.Outcome(dump_scores(scores) | {"output": output}, lines)


def summary(scores: Scores) -> list[str]:
    return [*shared.aligned([*scores.overview(), *scores.worst()]), *shared.noted(scores.notes)]
