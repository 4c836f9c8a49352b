"""Find a table's delimiter, header and wanted columns in its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.readers.columns import find_column, match_column
from mach_spark.readers.text.request import TextRequest


@dataclass(frozen=True)
class Dialect:
    """How a line splits into fields."""

    delimiter: str
    # Whether a run of spaces and tabs is one delimiter. If not, two spaces hold an empty field.
    aligned: bool = False

    def split(self, line: str) -> list[str]:
        if self.aligned:
            line = " ".join(line.split())
        if '"' not in line:
            return [field.strip() for field in line.split(self.delimiter)]
        reader = csv.reader(
            [line], delimiter=self.delimiter, skipinitialspace=self.delimiter != " "
        )
        try:
            return [field.strip() for field in next(reader)]
        except csv.Error:
            return [line]


@dataclass(frozen=True)
class TextLayout:
    """Where a file's rows start and what their fields are."""

    dialect: Dialect
    # The number of lines before the first row.
    skip: int
    # A name for each field of a row. Trailing delimiters give fields named "".
    header: tuple[str, ...]
    # The positions of the fields that make each output column; two for `date+time`.
    labels: dict[str, tuple[int, ...]]
    indices: dict[str, int]
    numbers: dict[str, int]
    # "table", or for tensor files "sparse" or "dense", with what their header declares.
    kind: str = "table"
    shape: tuple[int, ...] | None = None
    entries: int | None = None

    @property
    def spare(self) -> range:
        """The fields after the last named one, which must be empty."""
        return range(len(_named(self.header)), len(self.header))

    @property
    def wanted(self) -> list[int]:
        labels = (position for parts in self.labels.values() for position in parts)
        return sorted({*labels, *self.indices.values(), *self.numbers.values(), *self.spare})


def table_layout(lines: Sequence[str], request: TextRequest, name: str) -> TextLayout:
    """The layout of a table that starts with `lines`."""
    delimiter, skip = request.delimiter, 0
    if hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE | re.ASCII):
        delimiter, skip = delimiter or hint[1], 1
    if request.columns:
        header = [column.strip() for column in request.columns]
        dialect = _headerless_dialect(lines[skip:], delimiter, len(header), name)
        name = f"{name} (as `--columns` names it)"
    else:
        dialect, row = _find_header(lines, skip, delimiter, request, name)
        header, skip = _header_names(dialect, lines[row]), row + 1
    rows = _rows(lines[skip:])
    if dialect.delimiter == " ":
        dialect = _space_dialect(rows, len(header), dialect)
        header = [column for column in header if column or not dialect.aligned]
    # The header and the rows need not agree on trailing delimiters.
    width = _usual(len(dialect.split(row)) for row in rows) or len(header)
    header = _named(header)
    header += [""] * (width - len(header))

    def position(column: str) -> int:
        return header.index(find_column(column, [known for known in header if known], name))

    labels = {
        label: tuple(map(position, _parts(label, header)))
        for label in request.labels
        if label not in request.optional or _has(label, header)
    }
    indices = {} if request.labels else {index: position(index) for index in _indices(header, name)}
    numbers = {number: position(number) for number in request.numbers}
    if not (labels or indices or numbers):
        raise InputError(f"{name} has none of the columns {', '.join(request.labels)}")
    return TextLayout(dialect, skip, tuple(header), labels, indices, numbers)


def _dialects(delimiter: str | None, order: str) -> list[Dialect]:
    dialects = [Dialect(candidate) for candidate in delimiter or order]
    return [*dialects, Dialect(" ", aligned=True)] if delimiter in (None, " ") else dialects


def _find_header(
    lines: Sequence[str], start: int, delimiter: str | None, request: TextRequest, name: str
) -> tuple[Dialect, int]:
    """The header is the line that names the wanted columns; whatever is above it is a title."""
    wanted = [*(request.labels or ["i1"]), *request.numbers]
    required = {column for column in wanted if column not in request.optional}
    dialects = _dialects(delimiter, ",;\t| ")
    best, most = None, (0, 0)
    for dialect in dialects:
        for row in range(start, len(lines)):
            header = _header_names(dialect, lines[row])
            found = {column for column in wanted if _has(column, header)}
            if found and found >= required and not _is_title(dialect, header, lines[row + 1 :]):
                return dialect, row
            if (
                found
                and (score := (len(found), _fitting(dialect, header, lines[row + 1 :]))) > most
            ):
                best, most = (dialect, row), score
    if best:
        return best
    rows = _rows(lines[start:]) or list(lines)
    dialect = next((d for d in dialects if _usual(len(d.split(r)) for r in rows) > 1), dialects[0])
    width = _usual(len(dialect.split(row)) for row in rows)
    first = next(row for row in rows if len(dialect.split(row)) == width)
    modes = "" if request.labels else "name the mode columns with `--modes`; "
    raise InputError(
        f"{name} has no header with the columns {', '.join(wanted)}: its table starts with "
        f"{first[:200]!r}; {modes}if there is no header, name the columns with `--columns`"
    )


def _header_names(dialect: Dialect, line: str) -> list[str]:
    # NumPy and gnuplot write the header as a comment.
    return dialect.split(re.sub(r"^# *(?=[^\W\d])", "", line))


def _fitting(dialect: Dialect, header: list[str], below: Sequence[str]) -> int:
    """How many of the next lines are as wide as `header`."""
    widths = (len(header), len(_named(header)))
    return sum(len(dialect.split(line)) in widths for line in below[:20])


def _is_title(dialect: Dialect, header: list[str], below: Sequence[str]) -> bool:
    """Whether a line such as "cpu by host and time" only happens to have the columns' names."""
    return bool(_rows(below)) and not _fitting(dialect, header, below)


def _headerless_dialect(
    lines: Sequence[str], delimiter: str | None, width: int, name: str
) -> Dialect:
    rows = _rows(lines)
    # Commas come late, because they may be decimal marks between other delimiters.
    dialects = _dialects(delimiter, ";|\t, ")

    def fits(dialect: Dialect, row: str) -> bool:
        fields = dialect.split(row)
        padding = len(fields) > 1 and all(field.endswith(",") for field in fields[:-1])
        return len(_named(fields)) <= width <= len(fields) and not padding

    counts = [sum(fits(dialect, row) for row in rows) for dialect in dialects]
    if rows and not max(counts):
        found = max(_usual(len(dialect.split(row)) for row in rows) for dialect in dialects)
        raise InputError(
            f"`--columns` names {width} columns, but the rows of {name} have {found}, "
            f"such as {rows[0][:200]!r}; name every column, or give `--delimiter`"
        )
    return next(d for d, count in zip(dialects, counts, strict=True) if count >= 0.8 * max(counts))


def _space_dialect(rows: Sequence[str], width: int, found: Dialect) -> Dialect:
    """Whether runs of spaces line the columns up or hold empty fields."""
    single, aligned = Dialect(" "), Dialect(" ", aligned=True)
    counts = [sum(len(d.split(row)) == width for row in rows) for d in (single, aligned)]
    return aligned if found.aligned or counts[1] > counts[0] or not counts[0] else single


def _parts(label: str, header: Sequence[str]) -> list[str]:
    return [label] if "+" not in label or _has_one(label, header) else label.split("+")


def _has(label: str, header: Sequence[str]) -> bool:
    return all(_has_one(part, header) for part in _parts(label, header))


def _has_one(column: str, header: Sequence[str]) -> bool:
    try:
        return match_column(column, header) is not None
    except InputError:
        # It is there twice, which is reported once this line is known to be the header.
        return True


def _indices(header: Sequence[str], name: str) -> list[str]:
    order = 0
    while _has_one(f"i{order + 1}", header):
        order += 1
    if not order:
        raise InputError(
            f"{name} has no index columns i1, i2, ...; name the mode columns with `--modes`, "
            f"from {', '.join(filter(None, header))}"
        )
    for column in header:
        if (index := re.fullmatch(r"[iI]([0-9]+)", column)) and not 1 <= int(index[1]) <= order:
            raise InputError(
                f"column {column!r} of {name} is outside the run i1..i{order}; number the index "
                "columns from i1 without a gap, or name the mode columns with `--modes`"
            )
    return [f"i{mode + 1}" for mode in range(order)]


def _rows(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line.strip(' \t,;|"') and not line.startswith(("# ", "```"))]


def _named(fields: Sequence[str]) -> list[str]:
    named = list(fields)
    while named and not named[-1]:
        named.pop()
    return named


def _usual(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=counts.__getitem__, default=0)
