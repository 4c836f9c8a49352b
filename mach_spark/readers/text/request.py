"""What is asked of the text reader, and what it answers."""

import codecs
from dataclasses import dataclass
from pathlib import Path

from mach_spark.errors import InputError
from mach_spark.readers.times.parsing import settle_date_order

_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|",
}  # fmt: skip
_DECIMAL_NAMES = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class TextRequest:
    """The columns to read, and the options that settle what a file leaves open."""

    # Mode columns; `date+time` joins two. With none, the index columns i1..id are read.
    labels: tuple[str, ...]
    numbers: tuple[str, ...]
    # The label column that must hold times, in which a bare number is an epoch time.
    time: str | None = None
    # Names for the columns of a file without a header.
    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    bad_rows: str = "error"
    index_base: int | None = None
    absent_values: tuple[str, ...] | None = None
    # Label columns that a file may lack.
    optional: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(
                    f"`--delimiter` is one ASCII character, 'tab' or 'space', "
                    f"not {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMAL_NAMES:
                raise InputError(f"`--decimal` is '.' or ',', not {self.decimal!r}")
            object.__setattr__(self, "decimal", _DECIMAL_NAMES[self.decimal.lower()])
        if self.encoding is not None:
            try:
                # Encoding refuses codecs that are not for text, such as hex.
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, UnicodeError):
                raise InputError(
                    f"`--encoding` {self.encoding!r} is unknown; give a name such as utf-8, "
                    "cp1252, cp1251, gbk or shift_jis"
                ) from None
        if self.bad_rows not in ("error", "skip"):
            raise InputError(f"`--bad-rows` is error or skip, not {self.bad_rows!r}")
        settle_date_order([], self.date_order, "the input")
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
