"""A model as labelled CSV files that are safe to open in a spreadsheet."""

import codecs

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mach_spark.models.base import Model, component_names
from mach_spark.storage.location import Location
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis

# Spreadsheets run such text as a formula, even in quotes. An apostrophe before it prevents that.
_FORMULA = r"^([\t\r\n']|\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])"

Columns = list[tuple[str, pa.Array]]


def write_csv(model: Model, directory: Location) -> None:
    directory.mkdir()
    axes, rank_labels = model.layout.axes, []
    for number, (axis, matrix) in enumerate(zip(axes, model.matrices, strict=True), 1):
        if matrix is None:
            rank_labels.append((axis.name, _labels(axis)))
            continue
        names = component_names(range(matrix.shape[1]))
        rank_labels.append((axis.name, pa.array(names)))
        components = [(name, to_arrow(c)) for name, c in zip(names, matrix.T, strict=True)]
        _write([(axis.name, _labels(axis)), *components], directory.child(f"factor-{number}.csv"))
    for name, array in model.arrays().items():
        # A core's axes run over each mode's components, and weights over those that all share.
        over = rank_labels if array.ndim > 1 else [("component", rank_labels[0][1])]
        columns = [*_grid(over), ("value", to_arrow(array.ravel()))]
        _write(columns, directory.child(f"{name}.csv"))
    if (scaling := model.value_scaling) is not None:
        columns = _grid([(axes[mode].name, _labels(axes[mode])) for mode in sorted(scaling.modes)])
        columns += [("offset", to_arrow(scaling.mean.ravel()))]
        columns += [("scale", to_arrow(scaling.scale.ravel()))]
        _write(columns, directory.child("scaling.csv"))


def _labels(axis: Axis) -> pa.Array:
    labels = pa.array(axis.text(), pa.string()) if axis.is_time else to_arrow(axis.at())
    return _inert(labels) if pa.types.is_string(labels.type) else labels


def _inert(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, _FORMULA, r"'\1", max_replacements=1)


def _grid(labels: Columns) -> Columns:
    """Every combination of the labels, in C order."""
    grid = np.indices([len(column) for _, column in labels], np.int32)
    pairs = zip(labels, grid, strict=True)
    return [(name, column.take(to_arrow(index.ravel()))) for (name, column), index in pairs]


def _write(columns: Columns, file: Location) -> None:
    names = _inert(pa.array([name for name, _ in columns])).to_pylist()
    sink = pa.BufferOutputStream()
    sink.write(codecs.BOM_UTF8)  # Without it, Excel reads the text in a local code page.
    pyarrow.csv.write_csv(pa.Table.from_arrays([column for _, column in columns], names), sink)
    file.write_bytes(sink.getvalue().to_pybytes())
