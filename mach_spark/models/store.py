"""Read a stored model of any kind. docs/formats.md describes the files."""

import hashlib
from typing import Any

import numpy as np

from mach_spark.models.base import MODEL, Model
from mach_spark.models.cp import CPModel
from mach_spark.models.detector_state import DetectorState
from mach_spark.models.fit import Fit
from mach_spark.models.history import parse_history
from mach_spark.models.quantized_tucker import QuantizedModel
from mach_spark.models.tucker import NonNegativeTuckerModel, TuckerModel
from mach_spark.models.wavelet_tucker import WaveletModel
from mach_spark.runtime import Runtime
from mach_spark.storage.layouts import parse_layout
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import published
from mach_spark.storage.stored_format import NamedTables
from mach_spark.tensor.arrow import to_numpy

_CLASSES: list[type[Model]] = [
    TuckerModel,
    NonNegativeTuckerModel,
    WaveletModel,
    QuantizedModel,
    CPModel,
]
KINDS = {own.kind: own for own in _CLASSES}


def as_model(model: Model | PathLike, runtime: Runtime) -> Model:
    return model if isinstance(model, Model) else read_model(runtime.locate(model))


def read_model(location: Location) -> Model:
    header, tables = MODEL.read(location)
    with MODEL.parsing(location):
        layout = parse_layout(header, tables)
        kind = KINDS[header.get("kind", "tucker")]
        common: dict[str, Any] = {
            "non_negative": header.get("non_negative", False),
            "layout": layout,
            "fit": Fit.from_json(header),
            "detector": DetectorState.parse(header, tables),
            "history": parse_history(header, tables),
        }
        if kind.has_factor_tables:
            sizes = enumerate(zip(layout.shape, header["ranks"], strict=True))
            common["matrices"] = tuple(
                None if mode in header["uncompressed"] else _factor(tables, mode).reshape(size)
                for mode, size in sizes
            )
        return kind.parse(header, tables, **common)


def model_checksum(location: Location) -> str:
    """Return a checksum of a stored model. Its header has those of all its tables."""
    header = published(location).child(MODEL.marker).read_bytes()
    return hashlib.blake2b(header, digest_size=16).hexdigest()


def _factor(tables: NamedTables, mode: int) -> np.ndarray:
    return np.column_stack([to_numpy(own) for own in tables[f"factor-{mode + 1}"].columns[1:]])
