"""The CP model: a weighted sum of components, each with one pattern in every mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.models.base import Model
from mach_spark.models.cp_form import Kruskal
from mach_spark.storage.layouts import cells_array, cells_table
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.khatri_rao import full, khatri_rao


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPModel(Model):
    kind = "cp"
    weights: np.ndarray

    @property
    def title(self) -> str:
        return "non-negative CP" if self.non_negative else "CP"

    @property
    def core(self) -> np.ndarray:
        """The weights on the diagonal of a Tucker core."""
        diagonal = np.zeros(self.ranks)
        np.fill_diagonal(diagonal, self.weights)
        return diagonal

    def form(self, scale: float) -> Kruskal:
        return Kruskal(self.weights * scale, self.factors)

    def fitted_values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        weights, (first, *rest) = self.form(1.0).at(indices)
        return full([first * weights, *rest])

    def time_basis(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        factors = self.factors
        q, r = np.linalg.qr(factors.pop(self.layout.time_mode))
        return khatri_rao(factors) @ (r * (self.weights / unit)).T, q

    def component_energies(self) -> list[np.ndarray]:
        shares = np.square(self.weights / self.fit.norm)
        return [self._of_present(shares, self.form(1 / self.fit.norm).energy())] * len(self.shape)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights}

    def dump(self, header: Header, tables: NamedTables) -> None:
        tables["components"] = cells_table(weight=self.weights)

    @classmethod
    def parse(cls, header: Header, tables: NamedTables, **common: Any) -> CPModel:
        weights = cells_array(tables["components"], "weight").reshape(header["ranks"][0])
        return cls(weights=weights, **common)
