"""Stored tensors and samples: (i1..id, value) Parquet, with the layout in files beside it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mach_spark.distributed.tensor import Tensor
from mach_spark.storage.layouts import dump_layout, parse_layout
from mach_spark.storage.location import Location
from mach_spark.storage.parts import write_parts
from mach_spark.storage.stored_format import StoredFormat
from mach_spark.tensor.arrow import table_of, to_numpy
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import stored_order
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.sampling import HashSampler

TENSOR = StoredFormat("tensor", "_tensor.json", version=1)


@dataclass(frozen=True)
class SampleOrigin:
    """What a stored sample remembers of the tensor that it was drawn from."""

    sampler: HashSampler
    entries: int
    norm: float
    largest: SparseBlock
    bound: float


class TensorHeader(NamedTuple):
    layout: Layout
    entries: int
    origin: SampleOrigin | None  # of a sample


def write_tensor(
    tensor: Tensor, layout: Layout, location: Location, origin: SampleOrigin | None
) -> None:
    header, tables = dump_layout(layout)
    header["entries"] = tensor.entries
    if origin is not None:
        header["sample"] = {"p": origin.sampler.p, "seed": origin.sampler.seed}
        header["sample"] |= {"entries": origin.entries, "norm": origin.norm, "bound": origin.bound}
        tables["largest"] = _rows(origin.largest)
    kinds = {f"i{mode + 1}": pa.int32() for mode in range(tensor.order)} | {"value": pa.float64()}
    schema = pa.schema(pa.field(name, kind, nullable=False) for name, kind in kinds.items())
    write_parts(tensor.blocks, _rows, schema, location)
    TENSOR.write(location, header, tables)


def read_tensor_header(location: Location) -> TensorHeader:
    header, tables = TENSOR.read(location)
    with TENSOR.parsing(location):
        origin = None
        if (sample := header.get("sample")) is not None:
            *index, values = map(to_numpy, tables["largest"].columns)
            sampler, largest = (
                HashSampler(sample["p"], sample["seed"]),
                SparseBlock(np.stack(index), values),
            )
            origin = SampleOrigin(
                sampler, sample["entries"], sample["norm"], largest, sample["bound"]
            )
        return TensorHeader(parse_layout(header, tables), header["entries"], origin)


def _rows(block: Block) -> pa.Table:
    if not isinstance(block, DenseBlock):
        columns = [*block.entries().index, block.values]
    else:  # in the order of the block's memory, which is the fastest to walk
        order = stored_order(block.values)
        grid = np.ix_(*(np.arange(*span, dtype=np.int32) for span in block.box))
        columns = [a.transpose(order).ravel() for a in np.broadcast_arrays(*grid, block.values)]
        if block.weights is not None:
            present = block.present.transpose(order).ravel()
            columns = [column[present] for column in columns]
    *indices, values = columns
    return table_of({f"i{n}": index for n, index in enumerate(indices, 1)} | {"value": values})
