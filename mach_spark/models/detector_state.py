"""The detector's state as a model holds and stores it. `monitor.detector` gives it its meaning."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.storage.stored_format import Header, NamedTables
from mach_spark.tensor.arrow import to_arrow, to_numpy

VERSION = 3


@dataclass(frozen=True, eq=False)
class DetectorState:
    """A record for model.json, with the state's `version`, and a table.

    From version 2 on, the table has the `name` and the `bytes` of each array, in C order.
    """

    record: Header
    table: pa.Table

    @classmethod
    def of(cls, record: Header, arrays: Mapping[str, np.ndarray]) -> DetectorState:
        """Pack a state of the present version."""
        chunks = []
        for values in arrays.values():
            ends = to_arrow(np.array([0, values.nbytes])).buffers()[1]
            data = pa.py_buffer(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
            chunks.append(pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, data]))
        columns = [to_arrow(np.array(list(arrays))), pa.chunked_array(chunks)]
        return cls({"version": VERSION, **record}, pa.Table.from_arrays(columns, ["name", "bytes"]))

    @classmethod
    def parse(cls, header: Header, tables: NamedTables) -> DetectorState | None:
        """Return the state of a stored model, if it has one."""
        if "baseline" in tables:
            return cls({"version": 1}, tables["baseline"])
        if (record := header.get("detector")) is None:
            return None
        if record["version"] > VERSION:
            raise InputError(
                "the model's detector is newer than this release's; upgrade mach-spark"
            )
        return cls(record, tables["detector"])

    @property
    def version(self) -> int:
        return self.record["version"]

    def dump(self, header: Header, tables: NamedTables) -> None:
        """Add the state to a model's files, in the version that it has."""
        header["detector"] = self.record
        tables["baseline" if self.version == 1 else "detector"] = self.table

    def buffers(self) -> dict[str, pa.Buffer]:
        """Return the bytes of each array, without copying them."""
        values = (scalar.as_buffer() for scalar in self.table["bytes"])
        return dict(zip(to_numpy(self.table["name"]).tolist(), values, strict=True))
