"""The columns that a file's path gives: Hive's key=value directories, and its own name."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

FILE_COLUMN = "file"
_NULL = "__HIVE_DEFAULT_PARTITION__"
SUFFIXES = re.compile(
    r"(?i)(\.(parquet|parq|pq|orc|csv|tsv|txt|tab|dat|log|jsonl?|ndjson|xls[xmb]?|ods|nc4?"
    r"|snappy|zlib|zstd?|gz|bz2|xz))+$"
)


def path_columns(paths: Sequence[str]) -> list[dict[str, str | None]]:
    """For each path, the value of every such column that any of them has."""
    found = [_partitions(path) | {FILE_COLUMN: _stem(path)} for path in paths]
    names = dict.fromkeys(name for columns in found for name in columns)
    return [{name: columns.get(name) for name in names} for columns in found]


def _partitions(path: str) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(k): None if v == _NULL else unquote(v) for k, sign, v in pairs if k and sign}


def _stem(path: str) -> str:
    return SUFFIXES.sub("", path.rpartition("/")[2])
