"""The `report` command."""

from argparse import ArgumentParser
from typing import Any

from mach_spark.api.report import report
from mach_spark.cli.shared import Outcome, add_engine, add_model, add_output

REQUIRED = ("model", "output")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "FILE.html", "the report to write")
    parser.add_argument("--scores", metavar="DIR", help="what `score` or `stream` wrote")
    parser.add_argument("--against", metavar="MODEL", help="a second model, such as the exact one")
    add_engine(parser)


def run(model: str, output: str, **options: Any) -> Outcome:
    report(model, output, **options)
    return Outcome({"output": output}, [f"Wrote the report to {output}"])
