"""Read written numbers, with a decimal point or a decimal comma."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil",
            "missing", "\\n", "-", "--", "\u2013", "\u2014", "?", ".")  # fmt: skip
_USUAL_MISSING = ("", "NA", "N/A", "n/a", "NULL", "null", "None", "\\N")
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
    point, comma = _matches(text, _grammar(".")), _matches(text, _grammar(","))
    either_point, either_comma = _matches(text, _EITHER % r"\."), _matches(text, _EITHER % ",")
    either = np.flatnonzero(either_point | either_comma)
    counts = (point & ~comma, comma & ~point, either_point, either_comma)
    only_point, only_comma, points, commas = (int(mask.sum()) for mask in counts)
    return Votes(
        only_point, only_comma, points, commas, text[either[0]].as_py() if len(either) else ""
    )


def read_numbers(text: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """float64 values, NaN where one is missing or unreadable, and which are unreadable."""
    if decimal == ".":
        present = pc.if_else(pc.is_in(text, pa.array(_USUAL_MISSING)), None, text)
        try:
            # A cast that fails is slow, so try a few values first.
            present[:64].cast(pa.float64())
            return present.cast(pa.float64()).to_numpy(zero_copy_only=False), np.zeros(
                len(text), bool
            )
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_trim_whitespace(text)
    missing = pc.is_in(pc.utf8_lower(text), pa.array(_MISSING)).to_numpy(zero_copy_only=False)
    text = _signed(text)
    readable = _matches(text, _grammar(decimal))
    digits = pc.if_else(pa.array(readable), text, None)
    digits = pc.replace_substring(digits, "," if decimal == "." else ".", "")
    digits = pc.replace_substring(digits, ",", ".")
    if pc.any(pc.match_substring_regex(digits, r"[^\d.eE+-]")).as_py():
        digits = pc.replace_substring_regex(digits, r"[^\d.eE+-]", "")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False), ~readable & ~missing


def _signed(text: pa.Array) -> pa.Array:
    """Turn the typesetter's minus sign and the accountant's (5) and 5- into -5."""
    if not _matches(text, r"^[(\x{2212}]|-$").any():
        return text
    return pc.replace_substring_regex(text, r"^(?:\x{2212}(.+)|\((.+)\)|(.+)-)$", r"-\1\2\3")


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)
