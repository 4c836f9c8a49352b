"""The `generate` command."""

from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.generate import generate
from mach_spark.cli.shared import Outcome, add_engine, add_output, aligned
from mach_spark.synthetic.writing import SYNTHETIC_MARKER

REQUIRED = ("kind", "output")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", nargs="?", metavar="KIND", help="kernel, monitoring or sparse")
    add_output(parser, "PATH", "the directory of Parquet to write")
    add("--shape", metavar="I,J,K", help="default: 200,200,200; 48,8,2016; 20000,5000,100")
    add("--entries", metavar="N", help="of sparse data (default: 1%% of the cells, up to 1000000)")
    add("--seed", help="of the values and of their order (default: 0)")
    add("--shuffle", action="store_true", help="write the same rows in random order")
    add("--indices", action="store_true", help="write monitoring data as i1,i2,i3 with no units")
    add_engine(parser)


def run(kind: str, output: str, **options: Any) -> Outcome:
    record = generate(kind, output, **options)
    rows = [("shape", words.dims(record["shape"])), ("entries", f"{record['entries']:,}")]
    if "incidents" in record:
        rows.append(
            ("incidents", f"{len(record['incidents'])} planted, listed in {SYNTHETIC_MARKER}")
        )
    lines = [f"Wrote synthetic {kind} data to {output}", *aligned(rows)]
    return Outcome(record | {"output": output}, lines)
