"""Count a tensor's gaps, and fit the model that fills them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.decomposition.gaps.best_kind import fit_best_kind
from mach_spark.decomposition.solvers import fit_model
from mach_spark.distributed.scan import ScanOptions
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.imputation.guessing import SPARSE, Guessed
from mach_spark.imputation.summary import Imputation
from mach_spark.ingest.guess.roles import REPEATED
from mach_spark.ingest.load import LoadedTensor, load_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.cells import CellValues
from mach_spark.options.fit import FitOptions
from mach_spark.options.table import METRIC
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Layout

_MOST_ADDED = 1_000_000  # cells of a sparse grid
_PREDICT = "fit it with decompose and `--missing ignore`, and ask model.predict for the rows wanted"


@dataclass(frozen=True)
class FillRequest:
    """What the user has asked for, and what was guessed."""

    fitting: FitOptions
    choose_kind: bool
    guessed: Guessed


@dataclass(frozen=True)
class GapValues:
    """The values that gaps get."""

    model: CellValues
    floors: np.ndarray  # 0 or -inf, in a table that broadcasts against the tensor

    def at(self, index: np.ndarray) -> tuple[np.ndarray, int]:
        """Return each cell's value, or NaN if it has none, and how many were raised to zero."""
        values = self.model.at(index)
        floors = SparseBlock(index, values).look_up(self.floors)
        return np.maximum(values, floors), int(np.count_nonzero(values < floors))


@dataclass(frozen=True)
class FillPlan:
    """How to fill. `values` is None if there is no gap, and `summary` has no counts yet."""

    values: GapValues | None
    adds_rows: bool
    summary: Imputation


def make_plan(engine: Engine, source: TensorSource, request: FillRequest) -> FillPlan:
    """Refuse what can't be filled, and fit a model if there is anything to fill."""
    layout = source.layout
    loaded = load_tensor(engine, replace(source, standardize=None), ScanOptions(keep="nothing"))
    tensor = loaded.scan.tensor
    if "modes" in request.guessed.options:
        _check_guess(source, loaded, request.guessed)
    summary = Imputation(
        layout.names,
        layout.shape,
        request.guessed.options,
        observed=tensor.entries,
        duplicates=loaded.duplicates,
        skipped=loaded.skipped,
        notes=(*request.guessed.notes, *loaded.notes),
    )
    if tensor.entries == math.prod(layout.shape) and not loaded.absent:
        return FillPlan(None, False, summary.noting("the data has no gaps, so no model was fitted"))
    _check_fillable(source, loaded)
    unlisted = math.prod(layout.shape) - tensor.entries - loaded.absent
    adds_rows = unlisted <= _MOST_ADDED or _share_listed(loaded) >= SPARSE
    if not adds_rows:
        sparse = _sparseness(source, loaded)
        if not loaded.absent:
            raise InputError(f"{sparse}, too few to fill the rest; {_PREDICT}")
        summary = summary.warning(
            f"{sparse}, so only its empty values were filled; model.predict gives other cells"
        )

    if request.choose_kind:
        model, _ = fit_best_kind(engine, source, request.fitting)
    else:
        model, _ = fit_model(engine, source, request.fitting, None)
    counts, lowest = _observations(tensor, layout)
    cells = CellValues.of(model)
    summary = replace(summary, model=model, notes=request.guessed.notes)
    summary = _with_unobserved(summary, layout, counts)
    if loaded.duplicates:
        repeats = words.plural(loaded.duplicates, "value")
        summary = summary.noting(
            f"{repeats} shared a cell with another; all rows are kept, and the model was fitted to "
            f"each cell's {source.merging}"
        )
    return FillPlan(GapValues(cells, np.where(lowest < 0, -np.inf, 0.0)), adds_rows, summary)


def _share_listed(loaded: LoadedTensor) -> float:
    return (loaded.scan.tensor.entries + loaded.absent) / math.prod(loaded.layout.shape)


def _sparseness(source: TensorSource, loaded: LoadedTensor) -> str:
    grid = f"{words.dims(source.layout.shape)} ({', '.join(source.layout.names)})"
    return f"{source.place} has rows for only {100 * _share_listed(loaded):.2g}% of the grid {grid}"


def _check_guess(source: TensorSource, loaded: LoadedTensor, guessed: Guessed) -> None:
    """Refuse modes that the whole table does not bear out."""
    if _share_listed(loaded) < SPARSE:
        raise InputError(
            f"{_sparseness(source, loaded)}, so those modes may be a wrong guess; name them with "
            f"`--modes`, or for data such as ratings {_PREDICT}"
        )
    rows_per_cell = 1 + loaded.duplicates / loaded.scan.tensor.entries
    if guessed.rows_per_cell and rows_per_cell >= REPEATED * guessed.rows_per_cell:
        raise InputError(
            f"about {rows_per_cell:.1f} rows of {source.place} share each cell of the guessed "
            f"modes {', '.join(source.layout.names)}; name all columns of labels with `--modes`"
        )


def _check_fillable(source: TensorSource, loaded: LoadedTensor) -> None:
    if sum(length > 1 for length in source.layout.shape) < 2:
        raise InputError(
            f"{source.place} is a single series, and a model fills a gap from the other series; "
            "interpolate it, or give more of them"
        )
    if source.layout.last_readings is not None:
        raise InputError(
            f"{source.place} has counters, whose model has rates and not readings; impute their "
            "rates"
        )
    if source.merging == "sum" and loaded.duplicates and loaded.absent:
        raise InputError(
            "with `--duplicates sum` the model has each cell's total, which is no value for one "
            f"of its rows; drop the empty values of {source.place}, or use `--duplicates mean`"
        )


def _observations(tensor: Tensor, layout: Layout) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the number of values at each label of each mode, and each metric's lowest value."""
    by_mode = [
        [axis.size if axis is counted else 1 for axis in layout.axes] for counted in layout.axes
    ]
    by_metric = [axis.size if axis.name == METRIC else 1 for axis in layout.axes]
    nbytes = FLOAT * sum(layout.shape) * (tensor.engine.budget.slots + 1)
    tensor.engine.budget.check_memory(nbytes, "counting the labels' values", "check the indices")

    def empty() -> list[np.ndarray]:
        return [*map(np.zeros, by_mode), np.zeros(by_metric)]

    def add(tables: list[np.ndarray], block: Block) -> None:
        ones = np.ones(block.values.shape)
        for table in tables[:-1]:
            block.reduce_into(table, np.add, ones)
        block.reduce_into(tables[-1], np.minimum, block.values)

    def merge(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
        return [*map(np.add, first[:-1], second[:-1]), np.minimum(first[-1], second[-1])]

    *counts, lowest = tensor.blocks.fold(empty, add, merge)
    return [count.ravel() for count in counts], lowest


def _with_unobserved(summary: Imputation, layout: Layout, counts: list[np.ndarray]) -> Imputation:
    """Count the labels without any value. The model's own notes tell of them."""
    empty = {
        name: int(np.sum(count == 0)) for name, count in zip(layout.names, counts, strict=True)
    }
    return replace(summary, unobserved={name: count for name, count in empty.items() if count})
