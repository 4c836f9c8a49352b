"""Numbers and lists as people read them, for messages and summaries."""

from collections.abc import Iterable, Sequence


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
