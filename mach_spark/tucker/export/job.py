"""Check an export's options, and write it whole or not at all."""

import json
from collections.abc import Mapping
from typing import Any

from mach_spark.errors import InputError
from mach_spark.io.access import PathLike
from mach_spark.io.output import publishing, writing
from mach_spark.options import RunOptions, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.tucker.export.arrays import write_mat, write_npz
from mach_spark.tucker.export.reconstruction import write_reconstruction
from mach_spark.tucker.export.selecting import selected
from mach_spark.tucker.export.spreadsheet import write_csv
from mach_spark.tucker.model import Model
from mach_spark.tucker.store import as_model

MARKER = "_export.json"
FORMATS = ("npz", "mat", "csv", "reconstruction")


def export(
    model: Model | PathLike,
    output: PathLike,
    *,
    format: str,
    select: Mapping[str, Any] | list[str] | str | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Write a model as an "npz" or "mat" file, or a directory of "csv" or its "reconstruction".

    `select` narrows a reconstruction, as in `Model.reconstruct` or as `--select` spells it.
    Other keywords are engine, master, memory and overwrite. Returns the format, modes and shape
    of what was written.
    """
    options = take(RunOptions, keywords)
    refuse_unknown(keywords)
    if format not in FORMATS:
        raise InputError(f"--format is npz, mat, csv or reconstruction, not {format!r}")
    if select and format != "reconstruction":
        raise InputError(f"--select is for --format reconstruction; {format} holds a whole model")
    with running(options, model, output) as runtime:
        model, target = as_model(model, runtime), runtime.locate(output)
        indices = selected(model.layout, select or {})
        record = {"format": format, "modes": list(model.modes), "shape": list(map(len, indices))}
        if format in ("npz", "mat"):
            with writing(target, overwrite=options.overwrite) as path:
                (write_npz if format == "npz" else write_mat)(model, path)
            return record
        with publishing(target, overwrite=options.overwrite, marker=MARKER) as partial:
            if format == "csv":
                write_csv(model, partial)
            else:
                write_reconstruction(model, indices, runtime.routes, partial)
            partial.child(MARKER).write_bytes(f"{json.dumps(record, indent=2)}\n".encode())
        return record
