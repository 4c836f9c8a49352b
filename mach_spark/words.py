"""Numbers and lists as people read them, for messages and summaries."""

import re
from collections.abc import Iterable, Sequence

_TIME_UNITS = {
    "day": 86_400 * 10**9,
    "h": 3_600 * 10**9,
    "min": 60 * 10**9,
    "s": 10**9,
    "ms": 10**6,
    "ns": 1,
}
# Control characters, and the marks that reorder or break a line.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return one line in which the characters that a terminal would obey are spelled out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def valid_text(text: str) -> str:
    """Return text that UTF-8 can hold, with any lone surrogate spelled out."""
    return text.encode(errors="backslashreplace").decode()


def short(label: object, most: int = 28) -> str:
    """Return a label on one line, with its middle left out if it is long."""
    text = str(label)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in text)


def size(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:  # From there, three digits would round to 1e+03.
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1024
    return f"{nbytes:.3g} PB" if nbytes < 999.5 else f"{nbytes:,.0f} PB"


def dims(shape: Iterable[int | str]) -> str:
    return " x ".join(f"{n:,}" if isinstance(n, int) else n for n in shape)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def duration(steps: int, step_ns: int | None, *, rough: bool = False) -> str:
    """Spell the length of some steps, such as "2 h 5 min", or "3 steps" if they have none.

    A `rough` one has only the largest unit, rounded down.
    """
    if step_ns is None:
        return plural(steps, "step")
    left = steps * step_ns
    parts: list[str] = []
    for unit, length in _TIME_UNITS.items():
        count, left = divmod(left, length)
        if count or parts:
            spelled = plural(count, unit) if unit == "day" else f"{count} {unit}"
            parts.append(spelled if count else "")
    return " ".join(filter(None, parts[: 1 if rough else 2]))


def consistency(value: float) -> str:
    """Spell a core consistency. How far it lies below zero says nothing."""
    return "below 0" if value < 0 else f"{value:.0f}"


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Spell two numbers with three digits, or with as many as tell them apart."""
    for digits in range(3, 16):
        texts = _number(first, digits), _number(second, digits)
        if texts[0] != texts[1]:
            break
    return texts


def _number(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0  # which turns -0 into 0
    return f"{rounded:,.15g}"
