"""Find the column that a user means, however the file spells its name."""

import fnmatch
import re
import unicodedata
from collections.abc import Sequence

from mach_spark.errors import InputError

INDEX_COLUMN = re.compile(r"\s*i(\d{1,3})\s*", re.IGNORECASE)
# Beside rows that were parsed from text, the line that each came from.
LINE_COLUMN = "\nline"

WIDE_HINT = (
    "name the column of values with `--value`, or if there is a column for each metric, name those "
    "with `--metrics` and put metric in `--modes`"
)

_PUNCTUATION = re.compile(r"[\s_\-.()\[\]{}<>]+")
_UNIT = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
# What pandas calls an index that it wrote out.
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")
_MOST_LISTED = 30


def match_column(name: str, available: Sequence[str], place: str | None = None) -> str | None:
    """The column called `name`, or None. Raises if several fit equally well.

    The closest spelling wins: exact; then in any case; then without spaces, brackets and
    underscores (`Host Name` for host_name); then without a unit (`CPU (%)` for cpu).
    """
    if available.count(name) == 1:
        return name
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
        hint = f"; {WIDE_HINT}" if name in ("value", "metric") else ""
        raise InputError(
            f"{place} has no column {name!r}; its columns are {_listed(available)}{hint}"
        )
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


def label_parts(label: str, available: Sequence[str]) -> list[str]:
    """The columns that a mode joins, as date+time does, unless one has that very name."""
    return [label] if "+" not in label or has_column(label, available) else label.split("+")


def has_column(name: str, available: Sequence[str]) -> bool:
    """Also if it is there twice, which `find_column` reports."""
    try:
        return match_column(name, available) is not None
    except InputError:
        return True


def expand_patterns(
    names: Sequence[str], available: Sequence[str], labels: Sequence[str], place: str
) -> list[str]:
    """The names, with each pattern replaced by the columns that it matches and no name takes."""
    patterns = [name for name in names if is_pattern(name) and name not in available]
    if not patterns:
        return list(names)
    named = [part for label in labels for part in label_parts(label, available)]
    named += [name for name in names if name not in patterns]
    taken = {match_column(name, available, place) for name in named}
    free = [name for name in available if name not in taken and not _UNNAMED.fullmatch(name)]
    found = {pattern: match_names(pattern, free) for pattern in patterns}
    for pattern in (pattern for pattern in patterns if not found[pattern]):
        raise InputError(
            f"no column of {place} matches {pattern!r}; its columns are {_listed(available)}"
        )
    return list(dict.fromkeys(own for name in names for own in found.get(name, [name])))


def wanted_columns(
    labels: Sequence[str], values: Sequence[str], available: Sequence[str], place: str
) -> list[str]:
    """The names of the columns that these modes and values are made from."""
    parts = [part for label in labels for part in label_parts(label, available)]
    return [*parts, *expand_patterns(values, available, labels, place)]


def mentions(line: str, name: str) -> bool:
    """A quick test that a line of text fails only if none of its fields is called `name`."""
    return all(part in _bare(line) for part in re.split(r'[+*?"]', _bare(name)))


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
