"""The Tucker model: a dense core, and an orthonormal factor for each mode that is compressed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.models.base import Model
from mach_spark.models.tucker_form import Tucker, contracted
from mach_spark.tensor import dense


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TuckerModel(Model):
    kind = "tucker"
    core: np.ndarray

    def fitted_values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        core, rows = self.core, []
        for mode, (matrix, index) in enumerate(zip(self.matrices, indices, strict=True)):
            core = core.take(index, mode) if matrix is None else core
            rows.append(None if matrix is None else matrix[index].T)
        return dense.multiply(core, rows)

    def predictor(self, positions: Sequence[np.ndarray], scale: float) -> Tucker:
        return contracted(self.core * scale, self.matrices).at(positions)

    def time_basis(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        time, (core, factors) = self.layout.time_mode, contracted(self.core / unit, self.matrices)
        others = [None if mode == time else factor.T for mode, factor in enumerate(factors)]
        return dense.unfold(dense.multiply(core, others), time).T, factors[time]

    def component_energies(self) -> list[np.ndarray]:
        core = self.core / self.fit.norm
        shares = [dense.slice_energies(core, mode) for mode in range(core.ndim)]
        if self.fit.missing == "zero" or not shares[0].any():
            return shares
        # The core also covers the gaps, which the norm does not.
        captured = max(0.0, 1 - (1 - self.accuracy) ** 2)
        return [share * (captured / share.sum()) for share in shares]

    def label_energies(self, mode: int) -> np.ndarray:
        # The core is all-orthogonal, so its components add up in every slice.
        shares, matrix = dense.slice_energies(self.core / self.fit.norm, mode), self.matrices[mode]
        return shares if matrix is None else np.square(matrix) @ shares

    def components(self, mode: int, most: int) -> tuple[list[str], np.ndarray]:
        """A factor's leading columns, or the strongest core fibres of a mode left uncompressed."""
        if (matrix := self.matrices[mode]) is not None:
            return self.rank_names(mode, np.arange(self.ranks[mode])[:most]), matrix[:, :most]
        core = np.moveaxis(self.core, mode, -1)
        energies = np.einsum("...i,...i->...", core, core)
        strongest = np.argsort(-energies, axis=None, kind="stable")[:most]
        places = np.unravel_index(strongest, energies.shape)
        others = [other for other in range(core.ndim) if other != mode]
        parts = [self.rank_names(*pair) for pair in zip(others, places, strict=True)]
        return [", ".join(part) for part in zip(*parts, strict=True)], core[places].T

    def rank_names(self, mode: int, index: np.ndarray) -> list[str]:
        """What these indices of the core stand for."""
        if self.matrices[mode] is None:
            return self.layout.axes[mode].text(index)
        return [f"c{j + 1}" for j in index.tolist()]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"core": self.core}

    @classmethod
    def from_arrays(cls, arrays: Callable[[str], np.ndarray], **common: Any) -> TuckerModel:
        return cls(core=arrays("core"), **common)
