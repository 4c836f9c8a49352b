"""Find the column that a user means, however the file spells its name."""

import fnmatch
import re
import unicodedata
from collections.abc import Sequence

from mach_spark.errors import InputError

INDEX_COLUMN = re.compile(r"\s*i(\d{1,3})\s*", re.IGNORECASE)
# Beside rows that were parsed from text, the line that each came from.
LINE_COLUMN = "\nline"

_PUNCTUATION = re.compile(r"[\s_\-.()\[\]{}<>]+")
_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_MOST_LISTED = 30


def match_column(name: str, available: Sequence[str], place: str | None = None) -> str | None:
    """The column called `name`, or None. Raises if several fit equally well.

    The closest spelling wins: exact; then in any case; then without spaces, brackets and
    underscores (`Host Name` for host_name); then without a unit (`CPU (%)` for cpu).
    """
    for wanted, spell in (
        (name, str),
        (_folded(name), _folded),
        (_bare(name), _bare),
        (_bare(name), _without_unit),
    ):
        found = [column for column in available if wanted and spell(column) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            way_out = "give the exact name" if len(set(found)) > 1 else "rename one of them"
            where = f" in {place}" if place else ""
            raise InputError(f"column {name!r}{where} could be {_listed(found, ' or ')}; {way_out}")
    return None


def find_column(name: str, available: Sequence[str], place: str) -> str:
    """Like `match_column`, but a missing column is an error that lists those of `place`."""
    found = match_column(name, available, place)
    if found is None:
        raise InputError(f"{place} has no column {name!r}; its columns are {_listed(available)}")
    return found


def match_names(pattern: str, available: Sequence[str]) -> list[str]:
    """The name that is spelled like `pattern`, or else all that its * and ? match, in any case."""
    if pattern in available:
        return [pattern]
    if not is_pattern(pattern):
        return list(filter(None, [match_column(pattern, available)]))
    # Brackets stand for themselves, as names have units in them.
    wanted = re.compile(fnmatch.translate(_folded(pattern).replace("[", "[[]")))
    return [name for name in available if wanted.match(_folded(name))]


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _bare(name: str) -> str:
    return _PUNCTUATION.sub("", _folded(name))


def _without_unit(name: str) -> str:
    return _bare(_UNIT.sub("", name))


def _listed(names: Sequence[str], separator: str = ", ") -> str:
    shown = separator.join(repr(name[:60]) for name in names[:_MOST_LISTED])
    hidden = len(names) - _MOST_LISTED
    return f"{shown} and {hidden} more" if hidden > 0 else shown
