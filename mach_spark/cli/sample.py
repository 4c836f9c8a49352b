from argparse import ArgumentParser
from typing import Any

from mach_spark.api.prepare import sample
from mach_spark.cli import prepare, shared

REQUIRED = prepare.REQUIRED


def configure(parser: ArgumentParser) -> None:
    prepare.configure(parser)
    shared.add_sampling(parser, "0.1")


def run(data: str, output: str, **options: Any) -> shared.Outcome:
    stored = sample(data, output, **options)
    kept = f"{stored.sampled:,} (p = {stored.p:g}, seed {stored.seed})"
    return prepare.outcome(stored, output, ("sampled", kept))
