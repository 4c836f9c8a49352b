"""An input that is open: its layout is known, and its blocks have yet to be scanned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mach_spark.engine.base import Dataset
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.readers.base import Lapses
from mach_spark.storage.tensors import SampleOrigin
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.sampling import HashSampler
from mach_spark.tensor.wide import RawBlock

RowSource = Callable[[], Dataset[TimedRows]]  # Each call reads the table again.


@dataclass(frozen=True)
class Presampled:
    """The blocks of the entries that a sampler keeps, and of the largest, with totals of all."""

    blocks: Dataset[RawBlock]
    entries: int
    norm: float


@dataclass(frozen=True)
class TensorSource:
    """Blocks in which coordinates may repeat. They are scaled already if `layout` has a scaling."""

    place: str
    blocks: Dataset[RawBlock]
    layout: Layout
    cells: int  # that the rows give a value for, absent ones included
    merging: str = "sum"
    ordered: bool = False  # whether the blocks are known to lie mostly apart
    costly: bool = False  # whether keeping the blocks is cheaper than reading again
    standardize: tuple[str, ...] | None = None  # the modes within whose labels to take z-scores
    skipped: int = 0
    scans: int = 0
    notes: tuple[str, ...] = ()
    origin: SampleOrigin | None = None
    presample: Callable[[HashSampler], Presampled | None] | None = None
    timed_rows: RowSource | None = None  # where there are time buckets
    # The same before counters become rates, and also without time buckets if there are counters.
    rows_as_given: RowSource | None = None
    lapses: Lapses | None = None  # if the times were asked of a server
    for_model: bool = False  # whether it is read as a model's own data was
