"""ORC files. Tasks decode stripes themselves, with PyArrow."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mach_spark.engine.base import Dataset
from mach_spark.readers.access import file_access
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob, readable_as
from mach_spark.readers.lake.snapshot import unsupported
from mach_spark.readers.nested import Leaf, leaves
from mach_spark.readers.parallel import in_parallel
from mach_spark.readers.table import RowBatch, Table, first_batches
from mach_spark.readers.views import FileView, folder_view
from mach_spark.storage.location import FileInfo

_ACID_COLUMNS = {"operation", "originalTransaction", "rowId", "currentTransaction"}


def recognize(candidate: Any) -> bool:
    # A CSV file may begin with ORCID, but has no control characters.
    return isinstance(candidate, File) and bool(
        candidate.is_named(".orc") or re.match(rb"(?s)ORC.*[\0-\x08]", candidate.head)
    )


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    return OpenTable(OrcTable(job, data), job.options)


@dataclass(frozen=True)
class OrcFooter:
    info: FileInfo
    columns: list[Leaf]
    stripes: int
    rows: int


@dataclass(frozen=True)
class Stripes:
    """Consecutive stripes of one file, and how to read them."""

    info: FileInfo
    numbers: range
    view: FileView
    batch_rows: int

    def decode(self, source: pa.NativeFile) -> Iterator[RowBatch]:
        columns = list(dict.fromkeys(leaf.dotted for leaf in self.view.stored))
        with readable_as("ORC", self.info.path):
            file = _orc_file(source)
            for number in self.numbers:
                # Without any column, Arrow would not say how many rows there are.
                stripe = file.read_stripe(number, columns or file.schema.names[:1])
                place = self.info.path + f", stripe {number + 1}" * (file.nstripes > 1)
                for start in range(0, stripe.num_rows, self.batch_rows):
                    rows = stripe.slice(start, self.batch_rows)
                    yield RowBatch(self.view.take(rows), place, start)


class OrcTable(Table):
    def __init__(self, job: ReadJob, data: FileSet) -> None:
        self._access, self.place = file_access(job, data.files), data.place
        footers = in_parallel(self._footer, data.files)
        rows = [footer.rows for footer in footers]
        view = folder_view(data.paths, [footer.columns for footer in footers], rows)
        self._filled = [(f, own) for f, own in zip(footers, view.files, strict=True) if f.rows]
        self.schema, self.untyped, self.rows = view.schema, view.untyped, sum(rows)
        self.later = view.later
        self.names_files = view.names_files
        self.costly = self._access.costly

    def _footer(self, info: FileInfo) -> OrcFooter:
        with readable_as("ORC", info.path), self._access.open(info) as source:
            file = _orc_file(source)
            if _ACID_COLUMNS.issubset(file.schema.names):
                raise unsupported(info.path, "the transactions of a Hive ACID table")
            return OrcFooter(info, leaves(file.schema), file.nstripes, file.nrows)

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        parts = []
        for footer, view in self._filled:
            chosen = view.select(names, footer.info.path)
            step = math.ceil(footer.stripes * min(1, rows / footer.rows))
            for first in range(0, footer.stripes, step):
                numbers = range(first, min(first + step, footer.stripes))
                parts.append(Stripes(footer.info, numbers, chosen, rows))
        return self._access.read(parts, Stripes.decode, self.rows or 0)

    def head(self, rows: int) -> pa.Table:
        def batches() -> Iterator[RowBatch]:
            for footer, view in self._filled:
                if set(self.schema.names) <= set(view.names):
                    with self._access.open(footer.info) as source:
                        stripes = Stripes(footer.info, range(footer.stripes), view, rows)
                        yield from stripes.decode(source)

        return first_batches(self.schema, batches(), rows)


def _orc_file(source: pa.NativeFile) -> Any:
    from pyarrow.orc import ORCFile

    return ORCFile(source)
