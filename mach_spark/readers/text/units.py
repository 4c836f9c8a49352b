"""Units that are written with values, as in 61% and 1.5 GiB.

A value is converted to its unit without a prefix, so that it means the same in every row, column
and file.
"""

import functools
import re

_MULTIPLES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_BINARY = {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_FRACTIONS = {"m": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "n": 1e-9}
# As Grafana shortens plain numbers.
_SHORT = {"Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_SECONDS = {
    1: "sec secs second seconds",
    60: "min mins minute minutes",
    3_600: "h hr hrs hour hours",
    86_400: "d day days",
    604_800: "week weeks",
}

_SCALES = _MULTIPLES | _BINARY | _SHORT
_KNOWN = (
    {scale: ("", factor) for scale, factor in _SCALES.items()}
    | {f"{prefix}s": ("s", factor) for prefix, factor in ({"": 1.0} | _FRACTIONS).items()}
    | {name: ("s", float(size)) for size, names in _SECONDS.items() for name in names.split()}
    | {
        f"{prefix}{unit}": (unit, factor)
        for unit in ("Hz", "W", "Wh", "V", "A", "J")
        for prefix, factor in (_MULTIPLES | _FRACTIONS).items()
    }
    | {
        f"{prefix}{written}{rate}": (f"{unit}{'/s' * bool(rate)}", factor)
        for written, unit in {"B": "B", "bytes": "B", "b": "bit", "bit": "bit"}.items()
        for rate in ("", "/s", "ps")
        for prefix, factor in (_MULTIPLES | _BINARY).items()
    }
)

# A currency before a number, or a word or two after it.
WITH_UNIT = (
    r"^(?P<sign>[+-]?)(?P<before>[$€£¥]?)\pZ?(?P<number>[^\pL%°$€£¥]*\d(?:[eE][+-]?\d+)?)\pZ?"
    r"(?P<after>(?:[%°$€£¥\pL][\pL/²³]{0,11}(?: [\pL/]{1,12})?)?)$"
)


@functools.lru_cache(maxsize=1024)
def base_unit(written: str) -> tuple[str, float]:
    """The unit without its prefix, and the factor to it. An unknown unit stands for itself."""
    if written in _KNOWN:
        return _KNOWN[written]
    if (scaled := re.fullmatch(r"(\w+) (.+)", written)) and scaled[1] in _SCALES:  # 1.2K req/s
        unit, factor = base_unit(scaled[2])
        return unit, factor * _SCALES[scaled[1]]
    return written, 1.0
