"""What the names of files mean: which are hidden, which are versions, and which a glob matches."""

import fnmatch
import re

POINTER = "_current.json"  # names the version of a directory that counts; see versions.py
VERSION = re.compile(r"version-(?P<number>\d{6,})-[0-9a-f]{12}")
GLOB = re.compile(r"[*?\[{]")
# The slash tells a scheme from a file name with a colon in it, such as 12:00.parquet.
_URI = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", re.DOTALL)
# An unfinished `hdfs dfs -put`, and the mark that EMR leaves for a directory.
_HIDDEN_ENDINGS = ("._COPYING_", "_$folder$")


def split_uri(text: str) -> tuple[str, str, str]:
    """The scheme, authority and path. As in Hadoop, `%`, `?` and `#` are plain characters."""
    found = _URI.fullmatch(text)
    return (found[1].lower(), found[2] or "", found[3]) if found else ("", "", text)


def is_hidden(name: str) -> bool:
    """Whether Spark would skip this name as bookkeeping. `_site=x` is a partition, and is not."""
    underscored = name.startswith("_") and "=" not in name
    return underscored or name.startswith(".") or name.endswith(_HIDDEN_ENDINGS)


def escape_glob(uri: str) -> str:
    """The pattern that matches just this path, since Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)


def alternatives(pattern: str) -> list[str]:
    """The patterns that `{a,b}` stands for."""
    if (braces := re.search(r"(?<!\\)\{([^{}]*)\}", pattern)) is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [own for word in braces[1].split(",") for own in alternatives(before + word + after)]


def matches(name: str, pattern: str) -> bool:
    """As a shell matches one name, with Hadoop's `[^a]` and backslashes too."""
    escaped = re.sub(r"\\(.)", r"[\1]", pattern.replace("[^", "[!"))
    return fnmatch.fnmatchcase(name, escaped)
