"""The Tucker model: a dense core, and a factor for each mode that is compressed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.models.base import Model, component_names
from mach_spark.models.tucker_form import Tucker, contracted, with_orthonormal
from mach_spark.storage.layouts import cells_array, cells_table
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor import dense


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TuckerModel(Model):
    kind = "tucker"
    format_version = 1
    core: np.ndarray

    @property
    def title(self) -> str:
        return "Tucker"

    def fitted_values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        core, rows = self.core, []
        for mode, (matrix, index) in enumerate(zip(self.matrices, indices, strict=True)):
            core = core.take(index, mode) if matrix is None else core
            rows.append(None if matrix is None else matrix[index].T)
        return dense.multiply(core, rows)

    def form(self, scale: float) -> Tucker:
        return contracted(self.core * scale, self.matrices)

    def form_around(self, mode: int, scale: float) -> Tucker:
        if self.matrices[mode] is not None:
            return self.form(scale)
        fibres = dense.unfold(self.core, mode)
        selector = dense.fold(np.eye(fibres.shape[1]) * scale, mode, self.core.shape)
        return contracted(selector, [*self.matrices[:mode], fibres, *self.matrices[mode + 1 :]])

    def time_basis(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        time, form = self.layout.time_mode, self.form(1 / unit)
        core, factors = with_orthonormal(form, time)[0] if self.non_negative else form
        others = [None if mode == time else factor.T for mode, factor in enumerate(factors)]
        return dense.unfold(dense.multiply(core, others), time).T, factors[time]

    def component_energies(self) -> list[np.ndarray]:
        core = self.core / self.fit.norm
        shares = [dense.slice_energies(core, mode) for mode in range(core.ndim)]
        return [self._of_present(share, share.sum()) for share in shares]

    def columns(self, mode: int) -> tuple[list[str], np.ndarray]:
        if self.matrices[mode] is not None:
            return super().columns(mode)
        fibres = dense.unfold(self.core, mode)
        return self._fibre_names(mode, np.arange(fibres.shape[1])), fibres

    def components(self, mode: int, most: int) -> tuple[list[str], np.ndarray]:
        """A factor's leading columns, or the strongest core fibres of a mode left uncompressed."""
        if self.matrices[mode] is not None:
            return super().components(mode, most)
        fibres = dense.unfold(self.core, mode)
        strongest = np.argsort(-np.einsum("if,if->f", fibres, fibres), kind="stable")[:most]
        return self._fibre_names(mode, strongest), fibres[:, strongest]

    def _fibre_names(self, mode: int, fibres: np.ndarray) -> list[str]:
        """Each fibre's components, or labels, in the other modes."""
        others = [other for other in range(self.core.ndim) if other != mode]
        places = np.unravel_index(fibres, [self.core.shape[other] for other in others])
        parts = [
            self.layout.axes[m].text(own) if self.matrices[m] is None else component_names(own)
            for m, own in zip(others, places, strict=True)
        ]
        return [", ".join(part) for part in zip(*parts, strict=True)]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"core": self.core}

    def dump(self, header: Header, tables: NamedTables) -> None:
        tables["core"] = cells_table(value=self.core)

    @classmethod
    def parse(cls, header: Header, tables: NamedTables, **common: Any) -> TuckerModel:
        return cls(core=cells_array(tables["core"], "value"), **common)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonNegativeTuckerModel(TuckerModel):
    """Its factors are not orthogonal, which a reader of version 1 would take them to be."""

    kind = "non-negative-tucker"
    format_version = 2

    @property
    def title(self) -> str:
        return "non-negative Tucker"

    def component_energies(self) -> list[np.ndarray]:
        form = self.form(1 / self.fit.norm)
        shares = [form.gram(mode).diagonal() for mode in range(self.core.ndim)]
        return [self._of_present(share, form.energy()) for share in shares]
