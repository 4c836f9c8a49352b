"""A layout as JSON and tables, the way that models and prepared tensors store it."""

import re

import numpy as np
import pyarrow as pa

from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.counters import Readings
from mach_spark.tensor.layout import Axis, Layout, Scaling

_CALENDAR = ("months", "zone")
_SCALING = ("mean", "scale", "count", "varies")


def dump_layout(layout: Layout) -> tuple[Header, NamedTables]:
    modes, tables = [], {}
    for number, axis in enumerate(layout.axes, 1):
        modes.append({"name": axis.name, "base": axis.base, "step_ns": axis.step})
        modes[-1] |= {key: value for key in _CALENDAR if (value := getattr(axis, key))}
        if axis.labels is not None:
            columns = {"index": np.arange(axis.size, dtype=np.int32), "label": axis.labels}
            tables[f"labels-{number}"] = table_of(columns)
    scaling = layout.scaling
    if scaling is not None:
        cells = grid_columns(scaling.mean.shape, scaling.modes)
        values = {n: own.ravel() for n in _SCALING if (own := getattr(scaling, n)) is not None}
        tables["scaling"] = table_of(cells | values)
    if (last := layout.last_readings) is not None:
        numbers = (mode + 1 for mode in range(len(modes)) if mode != layout.time_mode)
        series = {f"i{number}": index for number, index in zip(numbers, last.series, strict=True)}
        tables["counters"] = table_of(series | {"time": last.times, "value": last.values})
    standardized = None if scaling is None else scaling.modes
    header: Header = {"shape": layout.shape, "modes": modes, "standardized": standardized}
    header["time_mode"] = layout.time_mode
    return header | {"table": layout.table, "detected": layout.detected}, tables


def parse_layout(header: Header, tables: NamedTables) -> Layout:
    axes = []
    for number, (mode, size) in enumerate(zip(header["modes"], header["shape"], strict=True), 1):
        table = tables.get(f"labels-{number}")
        labels = None if table is None else to_numpy(table["label"]).reshape(size)
        calendar = {key: mode[key] for key in _CALENDAR if key in mode}
        axes.append(Axis(mode["name"], size, labels, mode["base"], mode["step_ns"], **calendar))
    scaling = None
    if (modes := header["standardized"]) is not None:
        shape = [axis.size if mode in modes else 1 for mode, axis in enumerate(axes)]
        stored = [name for name in _SCALING if name in tables["scaling"].column_names]
        arrays = {name: to_numpy(tables["scaling"][name]).reshape(shape) for name in stored}
        scaling = Scaling(tuple(modes), **arrays)
    last = None
    if "counters" in tables:
        *series, times, values = map(to_numpy, tables["counters"].columns)
        last = Readings(np.stack(series), times, values)
    time_mode = header.get("time_mode", _released_time_mode(axes))
    detected = header.get("detected", {})
    return Layout(tuple(axes), scaling, header["table"], detected, last, time_mode)


def _released_time_mode(axes: list[Axis]) -> int:
    """Version 1 does not name its time mode, and took "time" or "date" anywhere in a name."""

    def rank(mode: int) -> tuple[int, ...]:
        axis = axes[mode]
        named = re.search(r"time|date|^(t|ts|step|epoch|day|hour)$", axis.name.lower())
        return axis.step is not None, axis.is_time, bool(named), axis.name != "metric", mode

    return max(range(len(axes)), key=rank)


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
