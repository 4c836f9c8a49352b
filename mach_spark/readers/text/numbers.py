"""Read written numbers, with a decimal point or a decimal comma, and perhaps a unit."""

import functools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.text.units import WITH_UNIT, base_unit
from mach_spark.tensor.arrow import is_text, strings, to_arrow, to_numpy

_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil",
            "missing", "\\n", "-", "--", "\u2013", "\u2014", "?", ".",
            "[n/a]", "[not supported]", "[unknown error]", "not supported", "<nil>", "undefined",
            "no data", "(null)", "<not counted>", "<not supported>")  # fmt: skip
USUAL_MISSING = ("", "NA", "N/A", "n/a", "NULL", "null", "None", "\\N", "[N/A]")
_USUAL_MISSING = strings(*USUAL_MISSING)
_MOST_UNITS = 200
_NAN = to_arrow(np.array([np.nan]))[0]
_NULL = pa.nulls(1, pa.string())[0]
# 1.234 and 1,234 are a thousand and more, or a little over one.
_EITHER = r"^[+-]?[1-9]\d{0,2}%s\d{3}$"


def _grammar(decimal: str) -> str:
    point, group = re.escape(decimal), "," if decimal == "." else r"\."
    western = rf"({group}\d{{3}})+"
    indian = rf"({group}\d\d)+{group}\d{{3}}"
    spaced = r"([\pZ'\x{2019}]\d{3})+"
    grouped = rf"[1-9]\d{{0,2}}({western}|{indian}|{spaced})"
    return rf"^[+-]?((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Votes:
    """How many values can be read with only one decimal mark, and how many with either."""

    point: int = 0
    comma: int = 0
    either_point: int = 0
    either_comma: int = 0
    # One of the values that can be read with either.
    example: str = ""

    def __add__(self, other: "Votes") -> "Votes":
        return Votes(
            self.point + other.point,
            self.comma + other.comma,
            self.either_point + other.either_point,
            self.either_comma + other.either_comma,
            self.example or other.example,
        )

    @property
    def doubt(self) -> str:
        """What to tell the user if there is no winner."""
        doubt = "some numbers have a decimal point and some a decimal comma"
        if self.example:
            doubt = f"the mark in {self.example} could be a decimal mark or separate thousands"
        return f"{doubt}; say which with `--decimal .` or `--decimal ,`"

    def winner(self, delimiter: str) -> str | None:
        """The decimal mark, if these values show it. One typo can't turn many 1.234 into 1234."""
        # Those who write decimal commas don't separate fields with commas.
        point = self.point + (self.either_point if delimiter == "," else 0)
        if point > self.comma and 10 * point >= self.either_comma:
            return "."
        if self.comma > point and 10 * self.comma >= self.either_point:
            return ","
        return None


def count_votes(text: pa.Array) -> Votes:
    """What a column of numbers says about its decimal mark."""
    marked = pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ","))
    text = _signed(pc.utf8_trim_whitespace(text.filter(marked)))
    if not len(text):
        return Votes()
    text = _split_units(text, ~_matches(text, r"^[^\pL%°$€£¥]*$"))[0]
    point, comma = _matches(text, _grammar(".")), _matches(text, _grammar(","))
    either_point, either_comma = _matches(text, _EITHER % r"\."), _matches(text, _EITHER % ",")
    either = np.flatnonzero(either_point | either_comma)
    counts = (point & ~comma, comma & ~point, either_point, either_comma)
    only_point, only_comma, points, commas = (int(mask.sum()) for mask in counts)
    return Votes(
        only_point, only_comma, points, commas, text[either[0]].as_py() if len(either) else ""
    )


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # float64, NaN where one is missing or unreadable
    unreadable: np.ndarray
    units: dict[str, np.ndarray] = field(default_factory=dict)  # the rows that state each
    examples: dict[str, str] = field(default_factory=dict)  # of how each unit was read

    def part(self, rows: slice) -> "Numbers":
        units = {unit: own[rows] for unit, own in self.units.items() if own[rows].any()}
        examples = {unit: self.examples[unit] for unit in units}
        return Numbers(self.values[rows], self.unreadable[rows], units, examples)

    def not_in(self, unit: str) -> np.ndarray:
        """The values that state another unit, or none. Zero needs none."""
        if not unit and not self.units:
            return np.zeros(len(self.values), bool)
        others = (rows for own, rows in self._rows().items() if own != unit)
        return functools.reduce(np.logical_or, others, np.zeros(len(self.values), bool))

    def counts(self) -> Counter[str]:
        return +Counter({unit: np.count_nonzero(rows) for unit, rows in self._rows().items()})

    def _rows(self) -> dict[str, np.ndarray]:
        bare = np.abs(self.values) > 0
        for unit, rows in self.units.items():
            bare &= ~rows | (not unit)
        return self.units | {"": bare}


def without_absent(text: pa.Array, absent: Sequence[str] | None) -> pa.Array:
    """The fields, emptied where they are spelled like one of `--absent-values`."""
    if not absent or not is_text(text.type):
        return text
    return pc.if_else(pc.is_in(pc.utf8_trim_whitespace(text), pa.array(absent)), "", text)


def is_missing(text: pa.Array) -> np.ndarray:
    return to_numpy(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), strings(*_MISSING)))


def read_numbers(text: pa.Array, decimal: str) -> Numbers:
    return read_columns([text], decimal)[0]


def read_columns(columns: Sequence[pa.Array], decimal: str) -> list[Numbers]:
    """Columns of one length, of text or of floats.

    Those that need patterns are read as one, since compiling a pattern takes longer than matching
    it to a short column of a wide table.
    """
    found = [_cast(own, decimal) for own in columns]
    others = [own for own, values in zip(columns, found, strict=True) if values is None]
    rows = len(columns[0]) if columns else 0
    parts: Iterator[Numbers] = iter(())
    if others:
        together = _by_patterns(pa.concat_arrays(others), decimal)
        parts = (together.part(slice(n * rows, (n + 1) * rows)) for n in range(len(others)))
    return [next(parts) if own is None else Numbers(own, np.zeros(rows, bool)) for own in found]


def _by_patterns(text: pa.Array, decimal: str) -> Numbers:
    missing, written = is_missing(text), pc.utf8_trim_whitespace(text)
    text, units = _signed(written), None
    readable = _matches(text, _grammar(decimal))
    if (rest := ~readable & ~missing).any():
        text, units = _split_units(text, rest)
        readable = _matches(text, _grammar(decimal))
    digits = pc.if_else(to_arrow(readable), text, _NULL)
    digits = pc.replace_substring(digits, "," if decimal == "." else ".", "")
    digits = pc.replace_substring(digits, ",", ".")
    if pc.any(pc.match_substring_regex(digits, r"[^\d.eE+-]")).as_py():
        digits = pc.replace_substring_regex(digits, r"[^\d.eE+-]", "")
    numbers = Numbers(_with_nans(digits.cast(pa.float64())), ~readable & ~missing)
    return numbers if units is None else _converted(numbers, units, written)


def _with_nans(numbers: pa.Array) -> np.ndarray:
    """float64 with NaN for null."""
    return to_numpy(pc.coalesce(numbers, _NAN) if numbers.null_count else numbers)


def _cast(text: pa.Array, decimal: str) -> np.ndarray | None:
    """Arrow's own parser, which is the fastest but takes all of an array or none."""
    if not is_text(text.type):
        return _with_nans(text)
    if decimal != ".":
        return None
    present = pc.if_else(pc.is_in(text, _USUAL_MISSING), _NULL, text)
    try:
        # A cast that fails is slow, so try a few values first.
        present[:64].cast(pa.float64())
        return _with_nans(present.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _split_units(text: pa.Array, rows: np.ndarray) -> tuple[pa.Array, pa.Array | None]:
    """The text without the units that those `rows` have, and each row's unit as it is written."""
    if not rows.any():
        return text, None
    found = pc.extract_regex(pc.if_else(pa.array(rows), text, None), WITH_UNIT)
    sign, before, number, after = found.flatten()
    number = pc.coalesce(pc.binary_join_element_wise(sign, number, ""), text)
    return number, pc.binary_join_element_wise(before, after, "").fill_null("")


def _converted(numbers: Numbers, units: pa.Array, written: pa.Array) -> Numbers:
    encoded = pc.if_else(pa.array(numbers.unreadable), "", units).dictionary_encode()
    spellings, index = encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
    if len(spellings) > _MOST_UNITS:  # These are codes, such as hashes.
        coded = to_numpy(pc.not_equal(units, ""))
        return Numbers(np.where(coded, np.nan, numbers.values), numbers.unreadable | coded)
    bases = [base_unit(spelling) for spelling in spellings]
    with np.errstate(over="ignore"):
        values = numbers.values * np.array([factor for _, factor in bases])[index]
    found = Numbers(values, numbers.unreadable)
    for number, (unit, _) in enumerate(bases):
        if spellings[number]:
            rows = index == number
            found.units[unit] = found.units.get(unit, False) | rows
            row = int(rows.argmax())
            example = f"{written[row].as_py()!r} were read as {values[row]:.12g} {unit}"
            found.examples.setdefault(unit, example.strip())
    return found


def _signed(text: pa.Array) -> pa.Array:
    """Turn the typesetter's minus sign and the accountant's (5) and 5- into -5."""
    if not _matches(text, r"^[(\x{2212}]|-$").any():
        return text
    return pc.replace_substring_regex(text, r"^(?:\x{2212}(.+)|\((.+)\)|(.+)-)$", r"-\1\2\3")


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(text, pattern))
