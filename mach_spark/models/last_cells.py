"""The last cell of each series, which a model keeps so that a later window can complete it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.storage.layouts import dump_layout, parse_layout
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.buckets import Cells
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Axis, Layout

# The names in a stored model. They are a format, and must stay.
_KEY = "tails"
_PREFIX = "tails-"
_COLUMNS = ("total", "rows", "time", "waiting")


@dataclass(frozen=True, eq=False)
class LastCells:
    """At most one cell for each series.

    They have labels of their own, since a pending cell may have labels that the model lacks.
    `tolerance` is how many nanoseconds before its end a full time bucket's last row may lie. It is
    None where that is not known.
    """

    layout: Layout
    cells: Cells
    tolerance: int | None

    @classmethod
    def of(cls, axes: Sequence[Axis], cells: Cells, tolerance: int | None) -> LastCells | None:
        """Keep some cells with only the labels that they use. Return None for no cells."""
        if not len(cells):
            return None
        used_axes = []
        index = []
        for axis, column in zip(axes, cells.index, strict=True):
            used, renumbered = np.unique(column, return_inverse=True)
            used_axes.append(axis.with_labels(axis.at(used)))
            index.append(renumbered)
        cells = replace(cells, index=np.array(index, INDEX))
        return cls(Layout(tuple(used_axes)), cells, tolerance)

    @classmethod
    def parse(cls, header: Header, tables: NamedTables) -> LastCells | None:
        """Return the last cells of a stored model, if it has any."""
        if _KEY not in header:
            return None
        names = [name for name in tables if name.startswith(_PREFIX)]
        layout = parse_layout(header[_KEY], {n.removeprefix(_PREFIX): tables[n] for n in names})
        table = tables[_KEY]
        index = [to_numpy(table[f"i{mode + 1}"]) for mode in range(len(layout.axes))]
        cells = Cells(np.array(index, INDEX), *(to_numpy(table[name]) for name in _COLUMNS))
        return cls(layout, cells, header[_KEY]["slack_ns"])

    def dump(self, header: Header, tables: NamedTables) -> None:
        """Add the cells to a model's files."""
        layout, labels = dump_layout(self.layout)
        header[_KEY] = layout | {"slack_ns": self.tolerance}
        tables |= {f"{_PREFIX}{name}": table for name, table in labels.items()}
        index = {f"i{number}": column for number, column in enumerate(self.cells.index, 1)}
        tables[_KEY] = table_of(index | dict(zip(_COLUMNS, self.cells.columns, strict=True)))
