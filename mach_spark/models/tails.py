"""The last cell of each series, which a later window may continue."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.storage.layouts import dump_layout, parse_layout
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.merge import sort_keys

CLOSED = np.iinfo(np.int64).max  # as the time of a cell's last row: no row can follow it
_COLUMNS = ("total", "rows", "time", "waiting")
_PREFIX = "tails-"


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of a tensor, with what it takes to merge further rows into them."""

    index: np.ndarray  # (d, n)
    total: np.ndarray  # of the rows' values
    rows: np.ndarray
    time: np.ndarray  # of the last row, in nanoseconds
    waiting: np.ndarray  # whether the cell has rows that the model does not hold yet

    @classmethod
    def of_rows(cls, index: np.ndarray, values: np.ndarray, times: np.ndarray) -> Cells:
        return cls(index, values, np.ones(len(values), np.int64), times, np.ones(len(values), bool))

    @classmethod
    def empty(cls, order: int) -> Cells:
        return cls.of_rows(np.zeros((order, 0), INDEX), np.zeros(0), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return len(self.total)

    def at(self, where: np.ndarray) -> Cells:
        return Cells(self.index[:, where], *(getattr(self, name)[where] for name in _COLUMNS))

    def moved(self, positions: Sequence[np.ndarray]) -> Cells:
        """The same cells, with index i of mode n changed to `positions[n][i]`."""
        index = [own[column] for own, column in zip(positions, self.index, strict=True)]
        return replace(self, index=np.array(index, INDEX))

    def values(self, *, mean: bool) -> np.ndarray:
        return self.total / self.rows if mean else self.total


def merged_cells(parts: Sequence[Cells]) -> Cells:
    """The cells of all parts, with those at the same coordinates made one."""
    columns = (np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS)
    cells = Cells(np.hstack([part.index for part in parts]), *columns)
    if not len(cells):
        return cells
    keys = sort_keys(cells.index)
    order = np.argsort(keys, kind="stable")
    cells, starts = cells.at(order), np.flatnonzero(np.diff(keys[order], prepend=-1))
    return Cells(
        cells.index[:, starts],
        np.add.reduceat(cells.total, starts),
        np.add.reduceat(cells.rows, starts),
        np.maximum.reduceat(cells.time, starts),
        np.logical_or.reduceat(cells.waiting, starts),
    )


@dataclass(frozen=True, eq=False)
class Tails:
    """At most one cell for each series.

    They have labels of their own, since a cell that waits may have labels that the model lacks.
    `slack` is how many nanoseconds before its end a time bucket's last row may lie, if the bucket
    is full. It is None where that is not known.
    """

    layout: Layout
    cells: Cells
    slack: int | None

    @classmethod
    def of(cls, axes: Sequence[Axis], cells: Cells, slack: int | None) -> Tails:
        """With only the labels that the cells use."""
        used, index = zip(
            *(np.unique(own, return_inverse=True) for own in cells.index), strict=True
        )
        kept = (a.with_labels(a.at(own)) for a, own in zip(axes, used, strict=True))
        return cls(Layout(tuple(kept)), replace(cells, index=np.array(index, INDEX)), slack)


def dump_tails(tails: Tails, header: Header, tables: NamedTables) -> None:
    layout, labels = dump_layout(tails.layout)
    header["tails"] = layout | {"slack_ns": tails.slack}
    tables |= {f"{_PREFIX}{name}": table for name, table in labels.items()}
    index = {f"i{number}": own for number, own in enumerate(tails.cells.index, 1)}
    tables["tails"] = table_of(index | {name: getattr(tails.cells, name) for name in _COLUMNS})


def parse_tails(header: Header, tables: NamedTables) -> Tails | None:
    if "tails" not in header:
        return None
    own = {name.removeprefix(_PREFIX): t for name, t in tables.items() if name.startswith(_PREFIX)}
    layout, table = parse_layout(header["tails"], own), tables["tails"]
    index = np.array([to_numpy(table[f"i{mode + 1}"]) for mode in range(len(layout.axes))], INDEX)
    cells = Cells(index, *(to_numpy(table[name]) for name in _COLUMNS))
    return Tails(layout, cells, header["tails"]["slack_ns"])
