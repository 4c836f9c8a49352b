"""Excel and OpenDocument workbooks. A sheet is written out as CSV, row for row, and read as that.

So a title above the header, text that stands for a date or a number, and the row that a message
names are all as they are for text. Calamine gives cells one by one, a million rows at the most.
"""

import csv
import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.options.table import TableOptions
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob, readable_as
from mach_spark.readers.columns import match_column
from mach_spark.readers.staging import staging_folder
from mach_spark.readers.text import open_text

Cells = list[list[Any]]

_HEADER_ROWS = 50
_CONTAINERS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def recognize(candidate: Any) -> bool:
    # Some programs export text under the name .xls.
    return (
        isinstance(candidate, File)
        and candidate.is_named(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
        and candidate.head.startswith(_CONTAINERS)
    )


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    folder, given = staging_folder(job), job.options
    copies = [folder / f"{number}.csv" for number in range(len(data.files))]
    notes, fractions = list[str](), False
    for name, copy in zip(data.paths, copies, strict=True):
        with job.runtime.locate(name).fetch() as path:
            cells = _choose_sheet(_read_sheets(path, name), name, given, notes)
        fractions |= _write_csv(cells, copy, comma=given.decimal in (",", "comma"))
    # Text in the cells must not decide how the numbers that were written here are read.
    decimal = given.decimal or ("." if fractions else None)
    options = replace(given, delimiter=",", encoding="utf-8", decimal=decimal)
    found = open_text(copies, data, replace(job, options=options))
    own = {name: getattr(given, name) for name in ("delimiter", "encoding", "decimal")}
    return replace(found, options=replace(found.options, **own), notes=(*notes[:3], *found.notes))


def _read_sheets(path: Path, name: str) -> dict[str, Cells]:
    """The visible sheets that hold anything."""
    calamine = require("python_calamine", "excel", f"the workbook {name}")
    sheets = {}
    with readable_as("a workbook", name), calamine.CalamineWorkbook.from_path(path) as book:
        for own in book.sheets_metadata:
            visible = own.visible == calamine.SheetVisibleEnum.Visible
            if visible and own.typ == calamine.SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(own.name)
                cells = sheet.to_python(skip_empty_area=False)
                # A label that is merged over several rows belongs to each of them.
                for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
                    for row in cells[top + 1 : bottom + 1]:
                        if column < len(row):
                            row[column] = cells[top][column]
                sheets[own.name] = cells
    return {title: cells for title, cells in sheets.items() if cells}


def _choose_sheet(
    sheets: dict[str, Cells], name: str, options: TableOptions, notes: list[str]
) -> Cells:
    if len(sheets) < 2:
        return next(iter(sheets.values()), [])
    fitting = [title for title, cells in sheets.items() if _holds_table(cells, options)]
    if len(fitting) != 1:
        reason = "several hold" if fitting else "none holds"
        raise InputError(
            f"{name} has the sheets {words.some(list(map(repr, sheets)))}, of which {reason} the "
            "table's columns; save one sheet as a file of its own, or in Python pass "
            "pandas.read_excel(path, sheet_name=...)"
        )
    notes.append(f"read the sheet {fitting[0]!r} of {name}, as no other has the table's columns")
    return sheets[fitting[0]]


def _holds_table(cells: Cells, options: TableOptions) -> bool:
    """Whether a row near the top names the modes. Without modes, whether the sheet is a grid."""
    texts = (cell for row in cells[:_HEADER_ROWS] for cell in row if isinstance(cell, str))
    names = list({text.strip().casefold() for text in texts})
    wanted = [part for mode in options.label_columns for part in mode.split("+") if mode != "file"]
    named = all(any(match_column(part, [own]) for own in names) for part in wanted)
    return named and len(cells) > 1 and len(cells[0]) > 1


def _write_csv(cells: Cells, path: Path, *, comma: bool) -> bool:
    """Returns whether any number has a fraction."""
    fractions = False

    def spelled(cell: Any) -> str:
        nonlocal fractions
        if isinstance(cell, datetime.timedelta):
            cell = cell.total_seconds()
        if not isinstance(cell, int | float):
            return " ".join(str(cell).splitlines())
        if float(cell).is_integer():  # Excel has only floats, also for labels and indices.
            return str(int(cell))
        fractions = True
        return repr(cell).replace(".", ",") if comma else repr(cell)

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(spelled, row) for row in cells)
    return fractions
