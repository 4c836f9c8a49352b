"""A Tucker model with time uncompressed, whose core is kept as a few wavelet coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.models.tucker import TuckerModel
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor import wavelets
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.geometry import Shape


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The wavelet coefficients that are kept of a core's fibres, as multiples of `step`."""

    wavelet: str
    mode: int  # that the fibres run along
    core_shape: Shape
    positions: np.ndarray  # ascending; fibre * length + place, with the fibres in C order
    multiples: np.ndarray
    step: float

    def to_core(self) -> np.ndarray:
        shape = list(self.core_shape)
        shape.append(shape.pop(self.mode))
        array = np.zeros(shape)
        array.flat[self.positions] = self.multiples * self.step
        return np.moveaxis(wavelets.inverse(array, self.wavelet), -1, self.mode).copy()

    def detail_energies(self) -> list[np.ndarray]:
        """For each level, finest first, each detail's share of the energy of all coefficients."""
        length, squares = self.core_shape[self.mode], np.square(self.multiples.astype(float))
        shares = np.bincount(self.positions % length, squares / (squares.sum() or 1.0), length)
        return [shares[half : 2 * half] for half in wavelets.level_lengths(length, self.wavelet)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WaveletModel(TuckerModel):
    """`core` is what the coefficients give back, so all that reads a Tucker model reads this."""

    kind = "wavelet"
    format_version = 2
    coefficients: Coefficients

    @property
    def title(self) -> str:
        return f"{self.coefficients.wavelet} wavelet Tucker"

    def numbers_kept(self) -> int:
        """A coefficient counts twice, since its position is kept too."""
        return super().numbers_kept() - self.core.size + 2 * len(self.coefficients.positions)

    def dump(self, header: Header, tables: NamedTables) -> None:
        kept = self.coefficients
        header["wavelet"] = {"name": kept.wavelet, "mode": kept.mode, "step": kept.step}
        tables["coefficients"] = table_of({"position": kept.positions, "multiple": kept.multiples})

    @classmethod
    def parse(cls, header: Header, tables: NamedTables, **common: Any) -> WaveletModel:
        own, table = header["wavelet"], tables["coefficients"]
        columns = to_numpy(table["position"]), to_numpy(table["multiple"])
        kept = Coefficients(own["name"], own["mode"], tuple(header["ranks"]), *columns, own["step"])
        return cls(core=kept.to_core(), coefficients=kept, **common)
