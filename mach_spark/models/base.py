"""What every kind of model has, and the interface through which the rest of the package uses it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from mach_spark import words
from mach_spark.engine.machine import machine_memory
from mach_spark.errors import OverBudget
from mach_spark.models.baseline import Baseline, dump_baseline
from mach_spark.models.fit import Fit
from mach_spark.models.history import History, dump_history
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.layouts import cells_table, dump_layout
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import StoredFormat
from mach_spark.tensor import dense
from mach_spark.tensor.arrow import table_of
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.selection import select

MODEL = StoredFormat("model", "model.json", version=1)


class Predictor(Protocol):
    """A model's values, in the units that it was fitted in, on some of its indices."""

    def predict(self, block: Block) -> np.ndarray:
        """The value for each of `block.values`."""

    def energy(self) -> float:
        """The sum of the squares of the values in all cells."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ABC):
    """X is about `core` times `factors[n]` in each mode n.

    Tucker factors are orthonormal and ordered by energy, and each column's largest entry is
    positive. With `standardize`, the core and the factors describe the standardized tensor.

    The public attributes are core, factors, labels, modes, shape, ranks, accuracy, estimated and
    fit, and the public methods are `reconstruct` and `save`.
    """

    kind: ClassVar[str]
    matrices: tuple[np.ndarray | None, ...]  # the factors; None in a mode left uncompressed
    layout: Layout
    fit: Fit
    baseline: Baseline | None = None
    history: History | None = None

    if TYPE_CHECKING:

        @property
        def core(self) -> np.ndarray:
            """For users and their tools. The package itself goes through the interface below."""

    def __repr__(self) -> str:
        return f"Model(shape={self.shape}, ranks={self.ranks}, accuracy={self.accuracy:.4f})"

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

    def reconstruct(self, selection: Mapping[str, Any] | None = None, **modes: Any) -> np.ndarray:
        """The model's values as a dense array of the same order, in the data's own units.

        A mode's name selects one label, a list of labels, or `slice(first, stop)`, which leaves
        out `stop`: `reconstruct(host=["a", "b"], time=slice("2024-01-01", "2024-01-02"))`.
        """
        indices = select(self.layout, {**(selection or {}), **modes})
        nbytes = 8 * math.prod(map(len, indices))
        if nbytes > machine_memory():
            raise OverBudget(
                f"the reconstruction would take {words.size(nbytes)}; select some labels, or "
                "export it with `--format reconstruction`"
            )
        return self.values_at(indices)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a directory of JSON and Parquet, whole or not at all."""
        options = RunOptions(overwrite=overwrite)
        with start_runtime(options, path) as runtime:
            write_model(self, runtime.locate(path), overwrite=options.overwrite)

    def values_at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """In the data's own units, the model on the grid of one index array for each mode."""
        values, scaling = self.fitted_values(indices), self.layout.scaling
        return values if scaling is None else scaling.undo(values, indices)

    def compression(self) -> float:
        """The data's entries for each number that the model keeps."""
        arrays = [*self.arrays().values(), *(m for m in self.matrices if m is not None)]
        return self.fit.entries / sum(array.size for array in arrays)

    # The interface that each kind of model implements.

    @abstractmethod
    def fitted_values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Like `values_at`, in the units that the model was fitted in."""

    @abstractmethod
    def predictor(self, positions: Sequence[np.ndarray], scale: float) -> Predictor:
        """The model times `scale`, for a tensor whose indices lie at `positions` in the model."""

    @abstractmethod
    def time_basis(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """(series, r) patterns and (steps, r) orthonormal weights, whose product is model / `unit`.

        A series is one combination of the indices of the other modes, in C order.
        """

    @abstractmethod
    def component_energies(self) -> list[np.ndarray]:
        """For each mode, the share of the data's squared norm that each component holds."""

    @abstractmethod
    def label_energies(self, mode: int) -> np.ndarray:
        """The share of the data's squared norm that the model holds at each index of a mode."""

    @abstractmethod
    def components(self, mode: int, most: int) -> tuple[list[str], np.ndarray]:
        """The names and the (labels, components) columns of a mode's strongest patterns."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """What the model keeps beside its factors, by the names that files and exports give it."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Callable[[str], np.ndarray], **common: Any) -> Model:
        """The inverse of `arrays`. `common` are the fields of this base class."""


def write_model(model: Model, location: Location, *, overwrite: bool) -> None:
    """docs/formats.md describes the files, and `store.read_model` reads them."""
    header, tables = dump_layout(model.layout)
    header |= {"ranks": model.ranks, "fit": model.fit.to_json(), "kind": model.kind}
    header["max_error"] = model.fit.max_error
    header["uncompressed"] = [mode for mode, m in enumerate(model.matrices) if m is None]
    tables |= {name: cells_table(value=array) for name, array in model.arrays().items()}
    for number, matrix in enumerate(model.matrices, 1):
        if matrix is not None:
            components = {f"c{j}": column for j, column in enumerate(matrix.T, 1)}
            index = np.arange(len(matrix), dtype=np.int32)
            tables[f"factor-{number}"] = table_of({"index": index} | components)
    if model.baseline is not None:
        dump_baseline(model.baseline, header, tables)
    if model.history is not None:
        dump_history(model.history, header, tables)
    with publishing(location, overwrite=overwrite, marker=MODEL.marker) as partial:
        MODEL.write(partial, header, tables)
