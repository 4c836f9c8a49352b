"""Open files by their content: Parquet, text, .npy, or a stored tensor."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.io.access import Runtime
from mach_spark.io.arrays import map_npy, read_array
from mach_spark.io.columns import match_column
from mach_spark.io.encoding import encode, label_columns, value_columns
from mach_spark.io.location import FileInfo, Location, locate, scratch
from mach_spark.io.output import published
from mach_spark.io.parquet import ParquetTables, changed, local_footer
from mach_spark.io.partitions import path_columns
from mach_spark.io.reading import Reading
from mach_spark.io.tables import Tables
from mach_spark.io.tensors import TENSOR, read_sidecar
from mach_spark.options import TableOptions
from mach_spark.tensor.layout import time_name


class Files(list[FileInfo]):
    """Files that are listed already, such as one batch of a stream."""


def open_files(
    runtime: Runtime, data: Any, options: TableOptions, stack: ExitStack, *, remembered: bool
) -> Reading:
    """`remembered` options come from a model, and give way to a stored tensor's own layout."""
    if isinstance(data, Files):
        root, files = runtime.locate(data[0].path).parent, list(data)
    else:
        root = published(runtime.locate(data))
        files = root.files()
    stack.push(lambda kind, error, _: _verify(runtime, root, files, error))
    names = [file.path for file in files]
    place = names[0] if len(files) == 1 and not root.is_dir() else str(root)

    if not isinstance(data, Files) and root.is_dir() and TENSOR.holds(root):
        return _stored(runtime, root, files, TableOptions() if remembered else options)
    kinds = {_kind(runtime, file): file.path for file in files}
    if len(kinds) > 1 or ("npy" in kinds and len(files) > 1):
        raise InputError(
            f"{place} mixes files that can't be read as one, such as {names[0]} and "
            f"{next(n for n in [*kinds.values(), names[-1]] if n != names[0])}; use a glob"
        )
    if "npy" in kinds:
        path = stack.enter_context(runtime.locate(names[0]).fetch())
        return read_array(
            runtime.routes, map_npy(path, place), place, path if _one_machine(runtime) else None
        )
    if "text" in kinds:
        return _text(runtime, names, place, options, stack)
    return encode(runtime.routes, _parquet(runtime, root, files, names, place), options)


def _kind(runtime: Runtime, file: FileInfo) -> str:
    if file.path.lower().endswith((".parquet", ".parq", ".pq")):
        return "parquet"
    try:
        start = runtime.locate(file.path).read_bytes(4)
    except OSError as error:
        raise InputError(f"cannot read {file.path}: {error.strerror}") from error
    return {b"PAR1": "parquet", b"\x93NUM": "npy"}.get(start, "text")


def _one_machine(runtime: Runtime) -> bool:
    return runtime.spark is None or str(runtime.spark.sparkContext.master).startswith("local")


def _parquet(
    runtime: Runtime,
    root: Location,
    files: Sequence[FileInfo],
    names: Sequence[str],
    place: str,
    *,
    from_text: bool = False,
) -> Tables:
    engine = runtime.routes.engine
    if root.local is not None:
        footers = [local_footer(*pair) for pair in zip(files, names, strict=True)]
        return ParquetTables(engine, footers, place, from_text=from_text)
    from mach_spark.io.spark_tables import remote_tables

    return remote_tables(engine, root, files, names, from_text=from_text)  # type: ignore[arg-type]


def _stored(
    runtime: Runtime, root: Location, files: list[FileInfo], options: TableOptions
) -> Reading:
    layout, entries, origin = read_sidecar(root)
    fixed = options.given().keys() - ({"standardize"} if not (layout.scaling or origin) else set())
    for name in sorted(fixed):
        if TableOptions(**layout.table).given().get(name) != getattr(options, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{root} is a stored tensor, whose layout is settled; leave out {flag}"
            )
    tables = _parquet(runtime, root, files, [file.path for file in files], str(root))
    reading = encode(runtime.routes, tables, TableOptions(shape=layout.shape))
    if reading.cells != entries:
        raise InputError(
            f"the tensor {root} is damaged: it has {reading.cells:,} of its {entries:,} entries"
        )
    return replace(reading, layout=layout, origin=origin, thin=None)


def _text(
    runtime: Runtime, names: list[str], place: str, options: TableOptions, stack: ExitStack
) -> Reading:
    from mach_spark.io.text import TextRequest, convert_text

    labels, from_paths = label_columns(options), list(path_columns(names)[0])
    shared = {f.name for f in fields(TextRequest)} & {f.name for f in fields(TableOptions)}
    request = TextRequest(
        labels=labels,
        numbers=value_columns(options),
        time=time_name(labels) if options.time_bucket else None,
        optional=tuple(name for name in labels if match_column(name, from_paths)),
        **{name: getattr(options, name) for name in shared},
    )
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mach-spark-")))
    with step("parsing the text"), ExitStack() as copies:
        paths = [copies.enter_context(runtime.locate(name).fetch()) for name in names]
        converted = convert_text(paths, request, folder, names)
    root = locate(folder)
    if not _one_machine(runtime):
        root = stack.enter_context(scratch(runtime.spark))
        root.upload(folder)

    bases = converted.index_base
    if bases is not None and options.modes is None:
        base = bases[0] if len(set(bases)) == 1 else None
        options = replace(options, shape=options.shape or converted.shape, index_base=base)
    tables = _parquet(runtime, root, root.files(), names, place, from_text=True)
    reading = encode(runtime.routes, tables, options, bases)
    return replace(
        reading,
        skipped=reading.skipped + converted.skipped,
        scans=reading.scans + 1,
        notes=(*converted.notes, *reading.notes),
    )


def _verify(
    runtime: Runtime, root: Location, files: list[FileInfo], error: BaseException | None
) -> None:
    """Raise if a file changed. That also explains most failures of a reader."""
    if error is not None and not isinstance(error, Exception):
        return
    try:
        now = set(root.files())
    except InputError:
        now = set()
    except Exception:
        if error is None:
            raise
        return  # A dead JVM must not hide the error that killed it.
    for file in files:
        if file not in now and file not in _listed_again(runtime, file):
            raise changed(file.path) from error


def _listed_again(runtime: Runtime, file: FileInfo) -> list[FileInfo]:
    location = runtime.locate(file.path)
    return location.files() if location.exists() else []
