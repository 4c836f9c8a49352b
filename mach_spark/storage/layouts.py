"""A layout as JSON and tables, the way that models and prepared tensors store it."""

import numpy as np
import pyarrow as pa

from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.layout import Axis, Layout, Scaling


def dump_layout(layout: Layout) -> tuple[Header, NamedTables]:
    modes, tables = [], {}
    for number, axis in enumerate(layout.axes, 1):
        modes.append({"name": axis.name, "base": axis.base, "step_ns": axis.step})
        if axis.labels is not None:
            columns = {"index": np.arange(axis.size, dtype=np.int32), "label": axis.labels}
            tables[f"labels-{number}"] = table_of(columns)
    scaling = layout.scaling
    if scaling is not None:
        cells = grid_columns(scaling.mean.shape, scaling.modes)
        values = {"mean": scaling.mean.ravel(), "scale": scaling.scale.ravel()}
        tables["scaling"] = table_of(cells | values)
    standardized = None if scaling is None else scaling.modes
    header = {"shape": layout.shape, "modes": modes, "standardized": standardized}
    return header | {"table": layout.table}, tables


def parse_layout(header: Header, tables: NamedTables) -> Layout:
    axes = []
    for number, (mode, size) in enumerate(zip(header["modes"], header["shape"], strict=True), 1):
        table = tables.get(f"labels-{number}")
        labels = None if table is None else to_numpy(table["label"]).reshape(size)
        axes.append(Axis(mode["name"], size, labels, mode["base"], mode["step_ns"]))
    scaling = None
    if (modes := header["standardized"]) is not None:
        shape = [axis.size if mode in modes else 1 for mode, axis in enumerate(axes)]
        mean, scale = (to_numpy(tables["scaling"][n]).reshape(shape) for n in ("mean", "scale"))
        scaling = Scaling(tuple(modes), mean, scale)
    return Layout(tuple(axes), scaling, header["table"])


def grid_columns(shape: tuple[int, ...], modes: tuple[int, ...] | range) -> dict[str, np.ndarray]:
    """Columns i1..id, as far as they are in `modes`, for the cells of an array in C order."""
    grid = np.indices(shape, np.int32, sparse=True)
    return {f"i{mode + 1}": np.broadcast_to(grid[mode], shape).ravel() for mode in modes}


def cells_table(**arrays: np.ndarray) -> pa.Table:
    """Arrays of one shape as rows (i1..id, ...) in C order."""
    shape = next(iter(arrays.values())).shape
    values = {name: array.ravel() for name, array in arrays.items()}
    return table_of(grid_columns(shape, range(len(shape))) | values)


def cells_array(table: pa.Table, name: str) -> np.ndarray:
    shape = [int(to_numpy(table[c])[-1]) + 1 for c in table.column_names if c[1:].isdigit()]
    return to_numpy(table[name]).reshape(shape).copy()
