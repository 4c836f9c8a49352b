"""A Tucker model that is stored as compressed integers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mach_spark.models.rounded_tucker import RoundedTucker, sequence_length
from mach_spark.models.tucker import TuckerModel
from mach_spark.storage.integers import PackedIntegers
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.geometry import Shape


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantizedModel(TuckerModel):
    """The core and the factors are what the integers give back, with orthonormal factors."""

    kind = "quantized-tucker"
    format_version = 3
    has_factor_tables = False
    step: float
    integers: PackedIntegers

    @classmethod
    def of(
        cls, step: float, integers: PackedIntegers, ranks: Shape, **common: Any
    ) -> QuantizedModel:
        """Decode a model. `common` are the fields of the base class, but for the factors."""
        shape = common["layout"].shape
        sequence = integers.unpack(sequence_length(shape, ranks))
        core, factors = RoundedTucker.from_sequence(step, sequence, shape, ranks).to_tucker()
        return cls(core=core, matrices=tuple(factors), step=step, integers=integers, **common)

    @property
    def title(self) -> str:
        return "quantized Tucker"

    def dump(self, header: Header, tables: NamedTables) -> None:
        header["quantized"] = {"step": self.step, "width": self.integers.width}
        tables["integers"] = pa.table({"bytes": pa.array([self.integers.data], pa.binary())})

    @classmethod
    def parse(cls, header: Header, tables: NamedTables, **common: Any) -> QuantizedModel:
        record = header["quantized"]
        integers = PackedIntegers(tables["integers"]["bytes"][0].as_py(), record["width"])
        return cls.of(record["step"], integers, tuple(header["ranks"]), **common)
