"""The `export` command."""

from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.export import export
from mach_spark.cli.shared import Outcome, add_engine, add_model, add_output

REQUIRED = ("model", "format", "output")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--format", metavar="npz|mat|csv|reconstruction", help="what to write")
    add_output(parser, "PATH", "a file for npz and mat, otherwise a directory")
    parser.add_argument(
        "--select",
        action="append",
        metavar="MODE=A,B",
        help="reconstruct only these labels, or FIRST..STOP without STOP; repeat for other modes",
    )
    add_engine(parser)


def run(model: str, output: str, **options: Any) -> Outcome:
    record = export(model, output, **options)
    shape, kind = words.dims(record["shape"]), record["format"]
    what = f"a reconstruction of {shape}" if kind == "reconstruction" else f"the model as {kind}"
    return Outcome(record | {"output": output}, [f"Wrote {what} to {output}"])
