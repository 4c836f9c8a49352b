"""Models on disk. docs/formats.md describes the files."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from mach_spark.io.access import PathLike, Runtime
from mach_spark.io.arrow import table_of, to_numpy
from mach_spark.io.bundle import Format, Header, Tables
from mach_spark.io.layouts import dump_layout, grid_columns, parse_layout
from mach_spark.io.location import Location
from mach_spark.io.output import publishing
from mach_spark.options import RunOptions
from mach_spark.runtime import running
from mach_spark.tucker.model import Baseline, Fit, History, Model

MODEL = Format("model", "model.json", version=1)


def load(path: PathLike) -> Model:
    """Read a model that `Model.save` or the `decompose` command wrote."""
    with running(RunOptions(), path) as runtime:
        return read_model(runtime.locate(path))


def as_model(model: Model | PathLike, runtime: Runtime) -> Model:
    return model if isinstance(model, Model) else read_model(runtime.locate(model))


def write_model(model: Model, location: Location, *, overwrite: bool) -> None:
    header, tables = dump_layout(model.layout)
    header |= {"ranks": model.ranks, "fit": asdict(model.fit)}
    header["uncompressed"] = [mode for mode, m in enumerate(model.matrices) if m is None]
    tables["core"] = _cells(value=model.core)
    for number, matrix in enumerate(model.matrices, 1):
        if matrix is not None:
            components = {f"c{j}": column for j, column in enumerate(matrix.T, 1)}
            index = np.arange(len(matrix), dtype=np.int32)
            tables[f"factor-{number}"] = table_of({"index": index} | components)
    if (baseline := model.baseline) is not None:
        levels = [{"per": per, "level": level} for per, level in baseline.thresholds.items()]
        header["baseline"] = {"steps": baseline.steps, "thresholds": levels}
        tables["baseline"] = _cells(
            centre=baseline.centre, spread=baseline.spread, count=baseline.counts
        )
    if (history := model.history) is not None:
        tables["weights"] = table_of({"weight": history.weights})
        for number, latest in enumerate(history.latest, 1):
            tables[f"latest-{number}"] = table_of({"step": latest})
    with publishing(location, overwrite=overwrite, marker=MODEL.marker) as partial:
        MODEL.write(partial, header, tables)


def read_model(location: Location) -> Model:
    header, tables = MODEL.read(location)
    with MODEL.parsing(location):
        return _parse(header, tables)


def _parse(header: Header, tables: Tables) -> Model:
    layout, core = parse_layout(header, tables), _array(tables["core"], "value")
    matrices: list[np.ndarray | None] = []
    for mode, size in enumerate(zip(layout.shape, core.shape, strict=True)):
        if mode in header["uncompressed"]:
            matrices.append(None)
        else:
            columns = tables[f"factor-{mode + 1}"].columns[1:]
            matrices.append(np.column_stack([to_numpy(c) for c in columns]).reshape(size))
    record: Header = {k: tuple(v) if isinstance(v, list) else v for k, v in header["fit"].items()}
    baseline = history = None
    if "baseline" in header:
        levels = {tuple(item["per"]): item["level"] for item in header["baseline"]["thresholds"]}
        centre, spread, counts = (
            _array(tables["baseline"], n) for n in ("centre", "spread", "count")
        )
        baseline = Baseline(centre, spread, counts, levels, header["baseline"]["steps"])
    if "weights" in tables:
        latest = tuple(to_numpy(tables[f"latest-{mode + 1}"]["step"]) for mode in range(core.ndim))
        history = History(to_numpy(tables["weights"]["weight"]), latest)
    return Model(core, tuple(matrices), layout, Fit(**record), baseline, history)


def _cells(**arrays: np.ndarray) -> pa.Table:
    """Arrays of one shape as rows (i1..id, ...) in C order."""
    shape = next(iter(arrays.values())).shape
    values = {name: array.ravel() for name, array in arrays.items()}
    return table_of(grid_columns(shape, range(len(shape))) | values)


def _array(table: pa.Table, name: str) -> np.ndarray:
    shape = [int(to_numpy(table[c])[-1]) + 1 for c in table.column_names if c[1:].isdigit()]
    return to_numpy(table[name]).reshape(shape).copy()
