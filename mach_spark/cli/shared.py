"""The arguments that commands have in common, and what a command returns."""

from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from mach_spark import words


@dataclass(frozen=True)
class Outcome:
    record: dict[str, Any]  # for --json
    lines: list[str]  # for people
    status: int = 0  # to exit with, once all is printed


def aligned(rows: Iterable[tuple[str, object]]) -> list[str]:
    return [f"  {name:<12} {text}" for name, text in rows]


def noted(notes: Iterable[str]) -> list[str]:
    return [f"Note: {note}." for note in notes]


def warned(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}." for warning in warnings]


def described(shape: Iterable[int], modes: Iterable[str]) -> str:
    return f"{words.dims(shape)} ({', '.join(modes)})"


def counted(entries: int, absent: int, duplicates: int, skipped: int) -> str:
    aside = [
        (absent, f"{absent:,} absent (null or NaN)"),
        (duplicates, f"{words.plural(duplicates, 'duplicate')} merged"),
        (skipped, f"{words.plural(skipped, 'malformed row')} skipped"),
    ]
    return "; ".join([f"{entries:,}", *(text for count, text in aside if count)])


def add_input(parser: ArgumentParser) -> None:
    what = "a file, directory or glob: Parquet, CSV, JSON, a lake table, an array and others"
    parser.add_argument("data", nargs="?", metavar="INPUT", help=what)


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a model's directory")


def add_output(parser: ArgumentParser, metavar: str, what: str) -> None:
    parser.add_argument("--output", metavar=metavar, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def add_sampling(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("-p", help=f"the share of entries to sample, or auto (default: {default})")
    parser.add_argument("--seed", help="of the sample (default: 0)")


def add_engine(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("engine").add_argument
    add("--engine", metavar="auto|local|spark", help="auto is local unless the job needs Spark")
    add("--master", metavar="URL", help="a Spark master, such as local[4] or yarn")
    add("--memory", metavar="4g", help="the budget on this machine (default: 3/4 of its memory)")


def add_server(parser: ArgumentParser, since: str) -> Callable[..., object]:
    """Return the function that adds a further argument to the server's group."""
    add = parser.add_argument_group("if INPUT is the URL of a Prometheus server").add_argument
    add("--query", metavar="PROMQL", action="append", help="the series to read; it may be repeated")
    add("--since", metavar="DURATION", help=since)
    return add


def add_table(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("table options").add_argument
    add("--modes", metavar="A,B,C", help="the columns of labels (default: indices in i1..id)")
    add("--value", metavar="COLUMN", help="the column of values (default: value)")
    add("--count", action="store_true", help="count rows in place of reading values")
    add("--metrics", metavar="A,B", help="a wide table's columns, or 'web-*', as the mode 'metric'")
    add("--host-label", metavar="LABEL", help="of Prometheus' series (default: instance)")
    add("--time-bucket", metavar="5min", help="floor times to a grid; also 1d, 1w or 1mo")
    add("--time-zone", metavar="Europe/Berlin", help="of times without one, day edges and output")
    add("--counters", metavar="A,B", help="metrics that only grow: use their increase per second")
    add("--duplicates", metavar="sum|mean|error", help="what repeated coordinates get")
    add("--standardize", metavar="A,B", help="z-score within each label of these modes")
    add("--shape", metavar="I,J,K", help="widen the modes of index columns")
    add_reading(parser)


def add_reading(parser: ArgumentParser) -> None:
    """The options that belong to a file, and so may differ from those that a model remembers."""
    add = parser.add_argument_group("file options").add_argument
    add("--index-base", metavar="0|1", help="the first index, of index columns and .tns files")
    add("--bad-rows", metavar="error|skip", help="skip counts malformed rows and goes on")
    add("--absent-values", metavar="X,Y", help="mean no reading, as in --absent-values=-9999,65535")
    add("--columns", metavar="A,B,C", help="the column names of text without a header")
    add("--delimiter", metavar="CHAR", help="or tab or space (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add("--decimal", metavar=".|,", help="the decimal mark (default: detected)")
    add("--date-order", metavar="dmy|mdy|ymd", help="for dates such as 03/04/2024")
    add("--time-unit", metavar="s|ms|us|ns", help="of times that are numbers (default: by size)")
    add("--time-format", metavar="FORMAT", help="for strptime, such as '%%d.%%m.%%Y %%H:%%M'")
