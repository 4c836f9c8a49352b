"""The command that fills the gaps of a table."""

from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.impute import run_imputation
from mach_spark.cli import shared
from mach_spark.cli.held_out import held_out_rows
from mach_spark.imputation.summary import FillCounts, Imputation
from mach_spark.ingest.guess.command import as_flags

REQUIRED = ("data", "output")


def configure(parser: ArgumentParser) -> None:
    shared.add_input(parser)
    shared.add_output(parser, "TABLE", "a .parquet, .csv or .npy file, or a directory of Parquet")
    add = parser.add_argument
    add("--kind", metavar="tucker|cp", help="(default: whichever does better on held-out cells)")
    add("--ranks", metavar="4,4,4", help="as for decompose (default: the best on held-out cells)")
    add("--non-negative", action="store_true", help="components that only add up, for either kind")
    add("--penalty", metavar="auto|X", help="how hard to shrink the model (default: auto)")
    add("--seed", help="of the held-out cells and the random starts (default: 0)")
    shared.add_table(parser)
    shared.add_engine(parser)


def run(data: str, output: str, **options: Any) -> shared.Outcome:
    _, summary = run_imputation(data, output, options)
    lines = [
        f"Wrote {output}",
        *shared.aligned(_rows(summary)),
        *shared.noted(summary.all_notes),
        *shared.warned(summary.warnings),
    ]
    return shared.Outcome(summary.to_json() | {"output": output}, lines)


def _rows(summary: Imputation) -> list[tuple[str, str]]:
    rows = [("guessed", as_flags(summary.guessed))] if summary.guessed else []
    rows += [
        ("tensor", shared.described(summary.shape, summary.modes)),
        ("observed", shared.counted(summary.observed, 0, 0, summary.skipped)),
        ("filled", _filled(summary.counts)),
    ]
    if (model := summary.model) is not None:
        ranks = (
            f"rank {model.ranks[0]}" if model.kind == "cp" else f"ranks {words.dims(model.ranks)}"
        )
        rows += [("model", f"{model.title}, {ranks}"), *held_out_rows(model.fit)]
    return rows


def _filled(counts: FillCounts) -> str:
    parts = [words.plural(counts.filled, "cell")]
    if counts.added_rows:
        parts.append(f"{words.plural(counts.added_rows, 'row')} added")
    if counts.floored:
        parts.append(f"{counts.floored:,} raised to zero, as no observed value is negative")
    return "; ".join(parts)
