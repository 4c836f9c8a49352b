from argparse import ArgumentParser
from typing import Any

from mach_spark.api.prepare import StoredTensor, prepare
from mach_spark.cli import shared
from mach_spark.storage.stored_format import to_record

REQUIRED = ("data", "output")
_KEYS = (
    "shape", "modes", "entries", "sampled", "p", "seed", "engine", "absent", "duplicates",
    "skipped", "notes",
)  # fmt: skip


def configure(parser: ArgumentParser) -> None:
    shared.add_input(parser)
    shared.add_output(parser, "TENSOR", "the directory to write")
    shared.add_table(parser)
    shared.add_engine(parser)


def run(data: str, output: str, **options: Any) -> shared.Outcome:
    return outcome(prepare(data, output, **options), output)


def outcome(stored: StoredTensor, output: str, *more: tuple[str, str]) -> shared.Outcome:
    counts = shared.counted(stored.entries, stored.absent, stored.duplicates, stored.skipped)
    rows = [("tensor", shared.described(stored.shape, stored.modes)), ("entries", counts), *more]
    lines = [f"Wrote {output}", *shared.aligned(rows), *shared.noted(stored.notes)]
    return shared.Outcome(to_record(stored, _KEYS) | {"output": output}, lines)
