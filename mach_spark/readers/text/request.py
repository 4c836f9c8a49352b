"""What is asked of the text reader, and what it answers."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mach_spark.errors import InputError

_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|",
}  # fmt: skip


@dataclass(frozen=True)
class TextRequest:
    """The columns to read, and the options that settle what a file leaves open."""

    # Mode columns; `date+time` joins two. With none, the index columns i1..id are read.
    labels: tuple[str, ...]
    # Value columns, or patterns of their names.
    numbers: tuple[str, ...]
    # The label column that must hold times, in which a bare number is an epoch time.
    time: str | None = None
    # Names for the columns of a file without a header.
    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    bad_rows: str = "error"
    index_base: int | None = None
    absent_values: tuple[str, ...] | None = None
    # Label columns that a file may lack.
    optional: tuple[str, ...] = ()
    # What a model's own data showed.
    detected: Mapping[str, Any] = field(default_factory=dict)
    # Whether to read all columns as labels, in the place of `labels` and `numbers`.
    every_column: bool = False
    # Whether all columns but `numbers` stay text, which is null where it is empty.
    as_written: bool = False
    threads: int = 1

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(
                    f"`--delimiter` is one ASCII character, 'tab' or 'space', "
                    f"not {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                # Encoding refuses codecs that are not for text, such as hex.
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, UnicodeError):
                raise InputError(
                    f"`--encoding` {self.encoding!r} is unknown; give a name such as utf-8, "
                    "cp1252, cp1251, gbk or shift_jis"
                ) from None
        for name in self.numbers:
            if name in self.labels:
                raise InputError(f"column {name!r} can be a mode or hold values, but not both")


@dataclass(frozen=True)
class Converted:
    """One Parquet file for each text file, and what was learned on the way."""

    files: list[Path]
    skipped: int
    # Lines for the user's summary.
    notes: list[str]
    # The shape that a tensor file's header declares.
    shape: tuple[int, ...] | None
    # For tensor files, each mode's first index. The Parquet files have the indices as written.
    index_base: tuple[int, ...] | None
    detected: dict[str, Any]


class ReadAgain(Exception):
    """Later rows have shown that the earlier ones must be read in another way."""
