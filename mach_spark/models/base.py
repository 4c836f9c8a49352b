"""What every kind of model has, and the interface through which the rest of the package uses it."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

import numpy as np

from mach_spark import words
from mach_spark.engine.machine import machine_memory
from mach_spark.errors import OverBudget
from mach_spark.ingest.open import open_like
from mach_spark.models import views
from mach_spark.models.curves import JUDGED_COMPONENTS, makes_curve
from mach_spark.models.detector_state import DetectorState
from mach_spark.models.fit import Fit
from mach_spark.models.form import Form
from mach_spark.models.history import History, dump_history
from mach_spark.models.transform import new_rows, read_slices
from mach_spark.models.unseen_series import with_typical_scales
from mach_spark.options.checks import from_keywords, split_items, whole_number
from mach_spark.options.keywords import JobKeywords
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.layouts import dump_layout
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import Header, NamedTables, StoredFormat
from mach_spark.tensor import dense
from mach_spark.tensor.arrow import table_of
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.layout import Layout, Scaling
from mach_spark.tensor.selection import select

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MODEL = StoredFormat("model", "model.json", version=3)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ABC):
    """X is about `core` times `factors[n]` in each mode n.

    Tucker factors are orthonormal and ordered by energy, and each column's largest entry is
    positive. CP and non-negative factors have columns of length 1, and a CP model has `weights`,
    largest first. With `standardize`, the arrays describe the standardized tensor.

    The public attributes are kind, non_negative, core, weights, factors, labels, modes, shape,
    ranks, accuracy, estimated and fit. The public methods are `factor`, `transform`,
    `predict`, `reconstruct`, `to_xarray`, `plot` and `save`.
    """

    kind: ClassVar[str]  # "tucker", "cp", "non-negative-tucker", "wavelet" or "quantized-tucker"
    format_version: ClassVar[int] = 2  # the first that can hold the kind
    has_factor_tables: ClassVar[bool] = True  # False if `dump` and `parse` see to the factors too
    matrices: tuple[np.ndarray | None, ...]  # the factors; None in a mode left uncompressed
    layout: Layout
    fit: Fit
    detector: DetectorState | None = None
    history: History | None = None
    non_negative: bool = False

    if TYPE_CHECKING:

        @property
        def core(self) -> np.ndarray:
            """For users and their tools. The package itself goes through the interface below."""

        @property
        def weights(self) -> np.ndarray:
            """Only a CP model has them."""

    def __repr__(self) -> str:
        sizes = f"{words.dims(self.shape)} ({', '.join(self.modes)})"
        ranks = f"rank {self.ranks[0]}" if self.kind == "cp" else f"ranks {words.dims(self.ranks)}"
        return f"<{self.title} model of {sizes}, {ranks}, {self._accuracy_text()}>"

    def _repr_html_(self) -> str:
        rows = [("mode", "length", "rank", "labels")]
        for axis, matrix in zip(self.layout.axes, self.matrices, strict=True):
            rank = "all" if matrix is None else f"{matrix.shape[1]:,}"
            rows.append((axis.name, f"{axis.size:,}", rank, views.span_of(axis)))
        heading = f"{self.title} model, {self._accuracy_text()}"
        size = f"{self.fit.entries:,} entries, {self.compression():,.1f} for each number kept."
        return views.html_view(heading, rows, [size, *(f"Note: {n}." for n in self.fit.notes)])

    def _accuracy_text(self) -> str:
        return f"{'estimated ' * self.estimated}accuracy {self.accuracy:.4f}"

    @property
    def factors(self) -> list[np.ndarray]:
        """One (I_n, r_n) matrix for each mode; a read-only identity where the rank is "all"."""
        pairs = zip(self.matrices, self.shape, strict=True)
        return [dense.identity(length) if matrix is None else matrix for matrix, length in pairs]

    @property
    def labels(self) -> list[Any]:
        """For each mode, what its indices stand for. Times are an array of datetime64, in UTC."""
        return [
            range(axis.base, axis.base + axis.size)
            if axis.labels is None
            else (axis.labels if axis.is_time else axis.labels.tolist())
            for axis in self.layout.axes
        ]

    @property
    def modes(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def ranks(self) -> Shape:
        return tuple(factor.shape[1] for factor in self.factors)

    @property
    def accuracy(self) -> float:
        """1 - ||X - model|| / ||X||, against the full data."""
        return self.fit.accuracy

    @property
    def estimated(self) -> bool:
        """Whether `accuracy` is an estimate, as it is after a single scan or an update."""
        return self.fit.estimated

    def factor(self, mode: str | int) -> pd.DataFrame:
        """One mode's factor, with its labels in the index and the components c1, c2... as columns.

        `mode` is a name, or a number from 0. A mode of rank "all" has no factor, and gives the
        core's fibres along it instead, each named by its components in the other modes.

        >>> x = np.random.default_rng(0).random((2, 5, 6))
        >>> model = mach_spark.decompose(x, 2, modes="host,a,b", labels={"host": ["db", "web"]})
        >>> model.factor("host").index.tolist(), model.factor("host").columns.tolist()
        (['db', 'web'], ['c1', 'c2'])
        """
        number = self._mode(mode)
        return views.labelled_frame(self.layout.axes[number], *self.columns(number))

    def transform(self, data: Any, mode: str | int, **options: Unpack[JobKeywords]) -> pd.DataFrame:
        """The rows that `factor(mode)` would have for the slices in `data`, such as new hosts.

        `data` and `options` are as for `evaluate`, and the other modes must have the model's
        labels. The rows are least-squares fits, and not negative if the model is not. Absent cells
        mean what they meant in training, and the model does not change.

        >>> x = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 20)))
        >>> model = mach_spark.decompose(x, 1, kind="cp")
        >>> np.allclose(model.transform(3 * x[:2], "i1"), 3 * model.factor("i1")[:2])
        True
        """
        if unknown := options.keys() - JobKeywords.__annotations__.keys():
            raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
        number, layout = self._mode(mode), self.layout
        form = self.form_around(number, 1 / self.fit.norm)
        with (
            start_runtime(from_keywords(RunOptions, options), data) as runtime,
            open_like(runtime, data, layout, options) as source,
        ):
            aligned = read_slices(runtime.engine, source, layout, number)
            rows = new_rows(aligned, layout, form, number, self.fit, self.non_negative)
        axis = replace(aligned.axes[number], name=self.modes[number])
        return views.labelled_frame(axis, self.columns(number)[0], rows)

    def predict(self, rows: Any, **options: Unpack[JobKeywords]) -> Any:
        """The model's value for each row of a table of labels, in order and in the data's units.

        `rows` has a column for each mode, and is read as the model's own data was. A row with a
        label that the model lacks gets NaN, and a warning counts those. A Spark DataFrame is
        returned with the column `prediction`, which is null for them.

        >>> model = mach_spark.decompose(2 * np.ones((4, 5)), 1, modes="host,metric")
        >>> model.predict({"host": [0, 3, 9], "metric": [1, 4, 0]}).round(3).tolist()
        [2.0, 2.0, nan]
        """
        from mach_spark.models.prediction import predict_rows

        return predict_rows(self, rows, options)

    def plot(self, modes: str | Iterable[str | int] | None = None, components: int = 4) -> Figure:
        """Draw the first `components` of some modes, or of all, in a new Matplotlib figure.

        Time and other ordered modes of numbers are curves. Others show the labels that weigh most.

        >>> model = mach_spark.decompose(np.random.default_rng(0).random((4, 5, 60)), 2)
        >>> model.plot(["i1", "i3"]).savefig("components.png")
        """
        from mach_spark.models.drawing import component_grid

        count, axes = whole_number(components, "`--components`", 1), self.layout.axes
        numbers = map(self._mode, split_items(self.modes if modes in (None, [], ()) else modes))
        shown = [(axes[m], self.is_curve(m), *self.components(m, count)) for m in numbers]
        return component_grid(shown)

    def to_xarray(self, selection: Mapping[str, Any] | None = None, **modes: Any) -> Any:
        """What `reconstruct` gives, as an `xarray.DataArray` with the modes' names and labels.

        >>> model = mach_spark.decompose(np.ones((4, 5, 6)), 1, modes="host,metric,time")
        >>> dict(model.to_xarray(time=slice(0, 3)).sizes)
        {'host': 4, 'metric': 5, 'time': 3}
        """
        indices = self._selected({**(selection or {}), **modes})
        return views.labelled_array(self.layout, indices, self.values_at(indices))

    def reconstruct(self, selection: Mapping[str, Any] | None = None, **modes: Any) -> np.ndarray:
        """The model's values as a dense array of the same order, in the data's own units.

        A mode's name selects one label, a list of labels, or `slice(first, stop)`, which leaves
        out `stop`: `reconstruct(host=["a", "b"], time=slice("2024-01-01", "2024-01-02"))`.
        """
        return self.values_at(self._selected({**(selection or {}), **modes}))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a directory of JSON and Parquet, whole or not at all."""
        options = RunOptions(overwrite=overwrite)
        with start_runtime(options, path) as runtime:
            write_model(self, runtime.locate(path), overwrite=options.overwrite)

    def _mode(self, mode: str | int) -> int:
        if isinstance(mode, str):
            return self.layout.mode(mode)
        return whole_number(mode, "`--mode`", 0, len(self.shape) - 1)

    def _selected(self, selection: Mapping[str, Any]) -> list[np.ndarray]:
        indices = select(self.layout, selection)
        nbytes = 8 * math.prod(map(len, indices))
        if nbytes > machine_memory():
            raise OverBudget(
                f"the reconstruction would take {words.size(nbytes)}; select some labels, or "
                "export it with `--format reconstruction`"
            )
        return indices

    def is_time(self, mode: int) -> bool:
        layout = self.layout
        return layout.axes[mode].is_time or (layout.has_time and mode == layout.time_mode)

    def is_curve(self, mode: int) -> bool:
        """Whether neighbouring labels are related, so that a line through them makes sense."""
        columns = self.components(mode, JUDGED_COMPONENTS)[1]
        return makes_curve(self.layout.axes[mode], self.is_time(mode), columns)

    @functools.cached_property
    def value_scaling(self) -> Scaling | None:
        """What turns the model's values into the data's units, also for series without values."""
        scaling = self.layout.scaling
        if scaling is None or self.fit.missing == "zero":
            return scaling
        return with_typical_scales(scaling, self.modes)

    def values_at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """In the data's own units, the model on the grid of one index array for each mode."""
        values, scaling = self.fitted_values(indices), self.value_scaling
        return values if scaling is None else scaling.undo(values, indices)

    def compression(self) -> float:
        """The data's entries for each number that the model keeps."""
        return self.fit.entries / self.numbers_kept()

    def _of_present(self, shares: np.ndarray, whole: float) -> np.ndarray:
        """A model, whose own share is `whole`, also covers the gaps, which the norm does not."""
        if self.fit.missing == "zero" or not whole:
            return shares
        return shares * (max(0.0, 1 - (1 - self.accuracy) ** 2) / whole)

    # The interface of a kind of model. The defaults suit one that has a factor for every mode.

    def numbers_kept(self) -> int:
        arrays = [*self.arrays().values(), *(m for m in self.matrices if m is not None)]
        return sum(array.size for array in arrays)

    def columns(self, mode: int) -> tuple[list[str], np.ndarray]:
        """The names and the (labels, components) columns of all of a mode's patterns."""
        return component_names(range(self.ranks[mode])), self.factors[mode]

    def components(self, mode: int, most: int) -> tuple[list[str], np.ndarray]:
        """Like `columns`, for the strongest patterns."""
        names, columns = self.columns(mode)
        return names[:most], columns[:, :most]

    def form_around(self, mode: int, scale: float) -> Form:
        """A `form` whose factor in this mode is the mode's `columns`."""
        return self.form(scale)

    def label_energies(self, mode: int) -> np.ndarray:
        """The share of the data's squared norm that the model holds at each index of a mode."""
        form = self.form(1 / self.fit.norm)
        return np.einsum("ir,ir->i", form.factors[mode] @ form.gram(mode), form.factors[mode])

    @property
    @abstractmethod
    def title(self) -> str:
        """The kind as people read it."""

    @abstractmethod
    def fitted_values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Like `values_at`, in the units that the model was fitted in."""

    @abstractmethod
    def form(self, scale: float) -> Form:
        """The model times `scale`, in the units that it was fitted in."""

    @abstractmethod
    def time_basis(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """(series, r) patterns and (steps, r) orthonormal weights, whose product is model / `unit`.

        A series is one combination of the indices of the other modes, in C order.
        """

    @abstractmethod
    def component_energies(self) -> list[np.ndarray]:
        """For each mode, the share of the data's squared norm that each component holds."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The model's arrays beside its factors, by the names that exports give them."""

    @abstractmethod
    def dump(self, header: Header, tables: NamedTables) -> None:
        """Add what is stored of this kind beside its factors."""

    @classmethod
    @abstractmethod
    def parse(cls, header: Header, tables: NamedTables, **common: Any) -> Model:
        """The inverse of `dump`. `common` are the fields of this base class."""


def component_names(indices: Iterable[int]) -> list[str]:
    return [f"c{index + 1}" for index in indices]


def write_model(model: Model, location: Location, *, overwrite: bool) -> None:
    """docs/formats.md describes the files, and `store.read_model` reads them."""
    header, tables = _dump_model(model)
    with publishing(location, overwrite=overwrite, marker=MODEL.marker) as partial:
        _format_of(model).write(partial, header, tables)


def stored_bytes(model: Model) -> int:
    """The size of all the files that `write_model` writes."""
    return sum(len(data) for _, data in _format_of(model).files(*_dump_model(model)))


def _format_of(model: Model) -> StoredFormat:
    version = model.format_version
    return replace(MODEL, version=version, compact=version > 1, bare=version > 2)


def _dump_model(model: Model) -> tuple[Header, NamedTables]:
    header, tables = dump_layout(model.layout)
    header |= {"ranks": model.ranks, "fit": model.fit.to_json(), "kind": model.kind}
    header |= model.fit.later_fields() | {"non_negative": model.non_negative}
    header["uncompressed"] = [mode for mode, m in enumerate(model.matrices) if m is None]
    model.dump(header, tables)
    for number, matrix in enumerate(model.matrices, 1):
        if matrix is not None and model.has_factor_tables:
            components = dict(zip(component_names(range(matrix.shape[1])), matrix.T, strict=True))
            index = np.arange(len(matrix), dtype=np.int32)
            tables[f"factor-{number}"] = table_of({"index": index} | components)
    if model.detector is not None:
        model.detector.dump(header, tables)
    if model.history is not None:
        dump_history(model.history, header, tables)
    return header, tables
