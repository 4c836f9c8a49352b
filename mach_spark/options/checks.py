"""Turn what a user gives, as text or as Python values, into an option's own type."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from mach_spark.errors import InputError

Options = TypeVar("Options")

_SWITCH_WORDS = dict.fromkeys(["true", "yes", "on", "1"], True)
_SWITCH_WORDS |= dict.fromkeys(["false", "no", "off", "0", ""], False)
_QUOTED = r"'[^']*'|" + r'"(?:[^"]|"")*"'
_BRACKETED = r"\{[^{}]*\}|\([^()]*\)|\[[^\[\]]*\]"
_ITEM = re.compile(rf"(\s*(?:{_QUOTED})\s*|(?:{_BRACKETED}|[^,])*+),")


def split_items(given: object) -> list[Any]:
    """The elements of a sequence, or of text with commas.

    A comma within quotes or brackets does not split, and the quotes around an item are dropped.
    """
    if not isinstance(given, str):
        return list(given) if isinstance(given, Iterable) else [given]
    items = [found[1].strip() for found in _ITEM.finditer(f"{given},")]
    return [_unquoted(item) for item in items]


def _unquoted(item: str) -> str:
    quoted = re.fullmatch(_QUOTED, item)
    return item[1:-1].replace('""', '"') if quoted else item


def parse_names(given: object, flag: str) -> tuple[str, ...]:
    found = tuple(str(name) for name in split_items(given))
    if not found or not all(found):
        raise InputError(f"{flag} has an empty name: {given!r}")
    if len(set(found)) < len(found):
        raise InputError(f"{flag} has {max(found, key=found.count)!r} twice")
    return found


def whole_number(given: Any, flag: str, least: int, most: float = math.inf) -> int:
    spelled = isinstance(given, str) and re.fullmatch(r"[0-9]{1,20}", given.strip())
    integral = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not (spelled or integral) or not least <= int(given) <= most:
        span = f"from {least} up" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{flag} takes whole numbers {span}, not {given!r}")
    return int(given)


def parse_share(given: Any, flag: str) -> float:
    try:
        if 0 < float(given) <= 1:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{flag} must be a number in (0, 1], not {given}")


def flag_of(name: str) -> str:
    return f"`--{name.replace('_', '-')}`"


def convert(options: object, name: str, parse: Any) -> None:
    if (given := getattr(options, name)) is not None:
        object.__setattr__(options, name, parse(given, flag_of(name)))


def check_choice(options: object, name: str, *allowed: str | None) -> None:
    if (given := getattr(options, name)) not in allowed:
        *first, last = filter(None, allowed)
        raise InputError(f"{flag_of(name)} is {', '.join(first)} or {last}, not {given!r}")


def parse_switch(given: object, flag: str) -> bool:
    """Text is read for what it says, since Python would take "false" for true."""
    if not isinstance(given, str):
        return bool(given)
    if (word := given.strip().lower()) not in _SWITCH_WORDS:
        raise InputError(f"the option {flag.strip('`-')} is true or false, not {given!r}")
    return _SWITCH_WORDS[word]


def from_keywords(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    """Options of this kind from the keywords that are its fields. None stands for the default."""
    own = {f.name: keywords.get(f.name) for f in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in own.items() if value is not None})
