"""The command `rollback`."""

from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.rollback import rollback
from mach_spark.cli import shared
from mach_spark.storage.stored_format import to_record

REQUIRED = ("directory",)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", nargs="?", metavar="DIR", help="detect's output, or a stream's checkpoint")
    add("--windows", metavar="N", help="to undo, up to 7; 0 only mends the model (default: 1)")
    shared.add_engine(parser)


def run(directory: str, **options: Any) -> shared.Outcome:
    result = rollback(directory, **options)
    model = result.model
    record = to_record(result, ("output", "undone", "undoable", "notes"))
    heading = f"Undid {words.plural(len(result.undone), 'window')} of {result.output}"
    if not result.undone:
        heading = f"Put back the model of the last window in {result.output}"
    rows = [
        (
            f"window {window['batch']}",
            "{start} to {end}".format_map(window) if window["start"] else "no scores",
        )
        for window in result.undone
    ]
    if model is None:
        rows.append(("model", "none; the next run starts afresh"))
    else:
        [end] = model.layout.time_axis.text(slice(-1, None))
        rows.append(("model", f"{shared.described(model.shape, model.modes)}, up to {end}"))
    lines = [heading, *shared.aligned(rows), *shared.noted(result.notes)]
    if result.undone:
        lines.append("Give the good ones again, oldest first")
    return shared.Outcome(record | {"shape": model and model.shape}, lines)
