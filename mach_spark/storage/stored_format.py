"""A versioned JSON header beside the Parquet tables whose checksums it holds."""

from __future__ import annotations

import io
import json
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.errors import Damaged, InputError
from mach_spark.storage.location import Location
from mach_spark.storage.output import is_published, published

T = TypeVar("T")
Header = dict[str, Any]
NamedTables = dict[str, pa.Table]


@dataclass(frozen=True)
class StoredFormat:
    """One kind of stored directory. `marker` is the name of its header file."""

    noun: str
    marker: str
    version: int
    compact: bool = False  # whether tables are encoded for size
    bare: bool = False  # whether files also go without statistics, Arrow's schema and indentation

    def _file(self, table: str) -> str:
        # Beside data files, the underscore keeps Spark and Arrow from reading a table as data.
        return f"{'_' * self.marker.startswith('_')}{table}.parquet"

    def write(self, directory: Location, header: Header, tables: Mapping[str, pa.Table]) -> None:
        directory.mkdir()
        for name, data in self.files(header, tables):
            directory.child(name).write_bytes(data)

    def files(self, header: Header, tables: Mapping[str, pa.Table]) -> Iterator[tuple[str, bytes]]:
        """Yield the name and the contents of each file, the header last."""
        checksums = {}
        for name, table in tables.items():
            sink = io.BytesIO()
            options = _compact(table.schema) if self.compact else {}
            if self.bare:
                options |= {"write_statistics": False, "store_schema": False}
            pq.write_table(table, sink, use_dictionary=False, **options)
            data = sink.getvalue()
            checksums[name] = zlib.crc32(data)
            yield self._file(name), data
        whole = {"format_version": self.version, **header, "crc32": checksums}
        spacing: dict[str, Any] = {"separators": (",", ":")} if self.bare else {"indent": 2}
        yield self.marker, f"{json.dumps(whole, **spacing)}\n".encode()

    def holds(self, directory: Location) -> bool:
        return is_published(directory, self.marker)

    def read(
        self, directory: Location, only: Collection[str] | None = None
    ) -> tuple[Header, NamedTables]:
        """Return the header, and all tables or `only` those of some names."""
        place, before = published(directory), None
        while True:
            try:
                return self._read(directory, place, only)
            except InputError:  # A writer may have replaced the directory between two of its files.
                if (now := published(directory)) == place == before:
                    raise
                place, before = now, place

    def _read(
        self, directory: Location, place: Location, only: Collection[str] | None
    ) -> tuple[Header, NamedTables]:
        if not place.exists():
            raise InputError(f"the {self.noun} {directory} does not exist")
        if not place.child(self.marker).exists():
            raise InputError(f"{directory} is not a {self.noun}: it has no {self.marker}")
        with self.parsing(directory):
            header = json.loads(place.child(self.marker).read_bytes())
            if header["format_version"] > self.version:
                raise InputError(
                    f"the {self.noun} {directory} has format version {header['format_version']}, "
                    f"newer than this release's {self.version}; upgrade mach-spark"
                )
            tables = {}
            for name, checksum in header["crc32"].items():
                if only is not None and name not in only:
                    continue
                data = place.child(self._file(name)).read_bytes()
                if zlib.crc32(data) != checksum:
                    raise ValueError(f"{self._file(name)} does not match its checksum")
                # A thread that lets go of Python's bytes while the process exits would abort it.
                file = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False)
                tables[name] = file.read(use_threads=False)
            return header, tables

    @contextmanager
    def parsing(self, directory: Location) -> Iterator[None]:
        """Report what goes wrong inside as damage to the directory."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise Damaged(f"the {self.noun} {directory} is damaged ({reason})") from error


def _compact(schema: pa.Schema) -> dict[str, Any]:
    """Indices and times mostly rise by small steps, so their differences take few bits."""
    rising = [
        field.name
        for field in schema
        if field.name in ("index", "position", "label")
        and (pa.types.is_integer(field.type) or pa.types.is_timestamp(field.type))
    ]
    return {"compression": "zstd", "column_encoding": dict.fromkeys(rising, "DELTA_BINARY_PACKED")}


def to_record(item: object, keys: Sequence[str]) -> Header:
    """The attributes that a format lists. A field that is renamed fails here, and no key moves."""
    return {key: getattr(item, key) for key in keys}


def from_record(kind: Callable[..., T], record: Header, keys: Sequence[str], **parsed: Any) -> T:
    """The inverse of `to_record`, with tuples for lists. Keys of later releases are passed over."""
    known = {key: record[key] for key in keys if key in record}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()} | parsed)
