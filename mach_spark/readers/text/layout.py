"""Find a table's delimiter, header and wanted columns in its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from mach_spark.errors import InputError
from mach_spark.readers.columns import (
    WIDE_HINT,
    expand_patterns,
    find_column,
    has_column,
    is_pattern,
    label_parts,
    match_names,
    mentions,
)
from mach_spark.readers.text.request import TextRequest

# InfluxDB's lines above each header.
ANNOTATION = r'"?#(group|datatype|default|constant|timezone)\b'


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
    # Whether one of the labels is known to be time.
    timed: bool = False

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
        find = _guess_header if request.every_column else _find_header
        dialect, row = find(lines, skip, delimiter, request, name)
        header, skip = header_names(dialect, lines[row]), row + 1
    return layout_below(header, lines[skip:], skip, dialect, request, name)


def layout_below(
    header: list[str],
    lines: Sequence[str],
    skip: int,
    dialect: Dialect,
    request: TextRequest,
    name: str,
) -> TextLayout:
    """The layout of the rows that start with `lines`, which have `skip` lines above them."""
    rows = _rows(lines)
    # Another table may follow, of another width.
    rows = list(takewhile(lambda row: shared_names(dialect.split(row), header) < 2, rows)) or rows
    if dialect.delimiter == " ":
        dialect = _space_dialect(rows, len(header), dialect)
        header = [column for column in header if column or not dialect.aligned]
    # The header and the rows need not agree on trailing delimiters.
    width = _usual(len(dialect.split(row)) for row in rows) or len(header)
    header = _named(header)
    header += [""] * (width - len(header))

    names = [known for known in header if known]

    counts, places = Counter(names), {known: place for place, known in enumerate(header)}

    def position(column: str) -> int:
        return (
            places[column]
            if counts[column] == 1
            else header.index(find_column(column, names, name))
        )

    if request.as_written:
        return _as_written(header, skip, dialect, request, name)
    if request.every_column:
        every: dict[str, tuple[int, ...]] = {column: (places[column],) for column in names}
        return TextLayout(dialect, skip, tuple(header), every, {}, {})
    labels = {
        label: tuple(map(position, label_parts(label, header)))
        for label in request.labels
        if label not in request.optional or _has(label, header)
    }
    indices = {} if request.labels else {index: position(index) for index in _indices(header, name)}
    values = expand_patterns(request.numbers, names, list(labels), name)
    numbers = {number: position(number) for number in values}
    if not (labels or indices or numbers):
        raise InputError(f"{name} has none of the columns {', '.join(request.labels)}")
    return TextLayout(
        dialect, skip, tuple(header), labels, indices, numbers, timed=request.time in labels
    )


def _as_written(
    header: list[str], skip: int, dialect: Dialect, request: TextRequest, name: str
) -> TextLayout:
    """Return the layout that reads every column, under the name that the header gives it."""
    names = [column or f"Unnamed: {place}" for place, column in enumerate(_named(header))]
    if len(set(names)) < len(names):
        raise InputError(f"{name} has the column {max(names, key=names.count)!r} twice; rename one")
    values = expand_patterns(request.numbers, names, request.labels, name)
    columns = [find_column(value, names, name) for value in values]
    numbers = {column: names.index(column) for column in columns}
    labels: dict[str, tuple[int, ...]] = {
        column: (place,) for place, column in enumerate(names) if column not in numbers
    }
    return TextLayout(dialect, skip, tuple(header), labels, {}, numbers, timed=bool(request.time))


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
    # A few names are enough to pass over the rows, which are slow to split if they are long.
    telling = [column for column in wanted if column.strip("*?")][:5]
    likely = [
        row
        for row in range(start, len(lines))
        if not telling or any(mentions(lines[row], column) for column in telling)
    ]
    for dialect in dialects:
        for row in likely:
            header = header_names(dialect, lines[row])
            found = {column for column in wanted if _has(column, header)}
            if not found or (telling and found.isdisjoint(telling) and found < required):
                continue
            if found >= required and not _is_title(dialect, header, lines[row + 1 :]):
                return dialect, row
            if (score := (len(found), _fitting(dialect, header, lines[row + 1 :]))) > most:
                best, most = (dialect, row), score
    if best:
        return best
    rows = _rows(lines[start:]) or list(lines)
    dialect = next((d for d in dialects if _usual(len(d.split(r)) for r in rows) > 1), dialects[0])
    width = _usual(len(dialect.split(row)) for row in rows)
    first = next(row for row in rows if len(dialect.split(row)) == width)
    modes = "" if request.labels else "name the mode columns with `--modes`; "
    modes += f"{WIDE_HINT}; " * ("value" in wanted and width > len(wanted))
    raise InputError(
        f"{name} has no header with the columns {', '.join(wanted)}: its table starts with "
        f"{first[:200]!r}; {modes}if there is no header, name the columns with `--columns`"
    )


def _guess_header(
    lines: Sequence[str], start: int, delimiter: str | None, request: TextRequest, name: str
) -> tuple[Dialect, int]:
    """With no column to look for, the header is the first line that is as wide as the rows."""
    rows = _rows(lines[start:]) or list(lines)

    def fit(dialect: Dialect) -> float:
        widths = [len(dialect.split(row)) for row in rows]
        return round(widths.count(_usual(widths)) / len(rows), 1) * (_usual(widths) > 1)

    # Commas come late, because they may be decimal marks between other delimiters.
    dialects = _dialects(delimiter, ";\t|, ")
    fitting = [own for own in dialects if own.delimiter != " " and fit(own) >= 0.5] or dialects
    dialect = max(fitting, key=fit)
    width = _usual(len(_named(dialect.split(row))) for row in rows)
    for row in range(start, len(lines)):
        header = _named(header_names(dialect, lines[row]))
        if re.match(ANNOTATION, lines[row]) or len(header) < max(width, 1):
            continue
        numeric = [bool(re.fullmatch(r"[-+.]?\d[-+\d.,:/ TZe]*", field)) for field in header]
        # Sensors may have numbers for names, but no column is called 1.5 or 12:00.
        if all(numeric) or any(
            n and not f.isdecimal() for n, f in zip(numeric, header, strict=True)
        ):
            break
        if not _is_title(dialect, header_names(dialect, lines[row]), lines[row + 1 :]):
            return dialect, row
    raise InputError(
        f"{name} has no header: its table starts with {rows[0][:200]!r}; name the columns with "
        "`--columns`"
    )


def shared_names(names: Iterable[str], header: Iterable[str]) -> int:
    return len({name.casefold() for name in names if name} & {own.casefold() for own in header})


def header_names(dialect: Dialect, line: str) -> list[str]:
    # NumPy and gnuplot write the header as a comment.
    return dialect.split(re.sub(r"^# *(?=[^\W\d])", "", line))


def _fitting(dialect: Dialect, header: list[str], below: Sequence[str]) -> int:
    """How many of the next lines are as wide as `header`."""
    widths = (len(header), len(_named(header)))
    return sum(len(dialect.split(line)) in widths for line in below[:20])


def _is_title(dialect: Dialect, header: list[str], below: Sequence[str]) -> bool:
    """Whether a line such as "cpu by host and time" only happens to have the columns' names."""
    if len(header) > 1 and below and below[0].count('"') % 2:
        return False  # The next row goes on in a further line, so its width does not show.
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


def _has(column: str, header: Sequence[str]) -> bool:
    if is_pattern(column) and match_names(column, header):
        return True
    return all(has_column(part, header) for part in label_parts(column, header))


def _indices(header: Sequence[str], name: str) -> list[str]:
    order = 0
    while has_column(f"i{order + 1}", header):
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
    remark = re.compile(rf"# |```|{ANNOTATION}")
    return [line for line in lines if line.strip(' \t,;|"') and not remark.match(line)]


def _named(fields: Sequence[str]) -> list[str]:
    named = list(fields)
    while named and not named[-1]:
        named.pop()
    return named


def _usual(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=counts.__getitem__, default=0)
