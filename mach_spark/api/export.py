"""Check an export's options, and write it whole or not at all."""

import json
from collections.abc import Mapping
from typing import Any, Unpack

from mach_spark.errors import InputError
from mach_spark.export.arrays import write_mat, write_npz
from mach_spark.export.reconstruction import write_reconstruction
from mach_spark.export.selecting import selected
from mach_spark.export.spreadsheet import write_csv
from mach_spark.models.base import Model
from mach_spark.models.store import as_model
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import publishing, writing

MARKER = "_export.json"
FORMATS = ("npz", "mat", "csv", "reconstruction")


@documented
def export(
    model: Model | PathLike,
    output: PathLike,
    *,
    format: str,
    select: Mapping[str, Any] | list[str] | str | None = None,
    **options: Unpack[RunKeywords],
) -> dict[str, Any]:
    """Write a model, or its reconstruction, for other tools.

    Parameters
    ----------
    model
        A model, or its directory.
    output
        The file to write for "npz" and "mat", and otherwise the directory.
    format
        "npz", "mat", "csv" or "reconstruction".
    select
        The part to reconstruct, as `Model.reconstruct` takes it or as text such as "host=a,b".

    Returns
    -------
    dict
        The format, modes and shape of what was written.

    Examples
    --------
    >>> model = mach_spark.decompose(np.ones((4, 5, 6)), (1, 1, 1))
    >>> _ = mach_spark.export(model, "model.npz", format="npz")
    >>> np.load("model.npz")["factor_2"].shape
    (5, 1)
    """
    run = from_keywords(RunOptions, options)
    if format not in FORMATS:
        raise InputError(f"`--format` is npz, mat, csv or reconstruction, not {format!r}")
    if select and format != "reconstruction":
        raise InputError(
            f"`--select` is for `--format reconstruction`; {format} holds a whole model"
        )
    with start_runtime(run, model, output) as runtime:
        model, target = as_model(model, runtime), runtime.locate(output)
        indices = selected(model.layout, select or {})
        record = {"format": format, "modes": list(model.modes), "shape": list(map(len, indices))}
        if format in ("npz", "mat"):
            with writing(target, overwrite=run.overwrite) as path:
                (write_npz if format == "npz" else write_mat)(model, path)
            return record
        with publishing(target, overwrite=run.overwrite, marker=MARKER) as partial:
            if format == "csv":
                write_csv(model, partial)
            else:
                write_reconstruction(model, indices, runtime.engine, partial)
            partial.child(MARKER).write_bytes(f"{json.dumps(record, indent=2)}\n".encode())
        return record
