"""All the columns of a table's first rows, for those who have yet to choose among them."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.columns import has_column
from mach_spark.readers.partitions import path_columns
from mach_spark.readers.text.document import Document
from mach_spark.readers.text.fields import read_labels
from mach_spark.readers.text.numbers import count_votes, read_numbers, without_absent
from mach_spark.readers.text.request import TextRequest
from mach_spark.tensor.arrow import strings

_GLANCE = 2000


def preview(documents: Sequence[Document], rows: int) -> pa.Table | None:
    """Numbers where nearly all of a column is such, and else text. None for tensor files.

    What is empty or unreadable is null. The columns that paths give are text, as in 20250301.csv.
    """
    tables: list[pa.Table] = []
    delimiter, left, in_paths = ",", rows, set[str]()
    for document, from_path in zip(
        documents, path_columns([d.name for d in documents]), strict=True
    ):
        with closing(document.read()) as batches:
            for layout, batch in batches:
                if layout.kind != "table":
                    return None
                if batch is None:
                    first = layout
                if batch is None or not len(batch.lines):
                    continue
                if layout.labels.keys() != first.labels.keys():  # Another table follows.
                    break
                own = {
                    n: read_labels(batch, at).dictionary_decode() for n, at in layout.labels.items()
                }
                given = {n: v for n, v in from_path.items() if not has_column(n, list(own))}
                own |= {
                    n: pa.repeat(strings(v or "")[0], len(batch.lines)) for n, v in given.items()
                }
                in_paths |= given.keys()
                tables.append(pa.Table.from_arrays(list(own.values()), list(own)).slice(0, left))
                delimiter, left = layout.dialect.delimiter, left - len(tables[-1])
                if not left:
                    break
        if not left:
            break
    if not tables:
        return pa.table({})
    common = [n for n in tables[0].column_names if all(n in own.column_names for own in tables)]
    text = pa.concat_tables(own.select(common) for own in tables).combine_chunks()
    request = documents[0].request
    typed = [
        own if name in in_paths else _typed(own.chunk(0), delimiter, request)
        for name, own in zip(common, text.columns, strict=True)
    ]
    return pa.table(typed, common)


def _typed(text: pa.Array, delimiter: str, request: TextRequest) -> pa.Array:
    present = without_absent(text, request.absent_values)
    glance = present.take(np.linspace(0, len(text) - 1, min(len(text), _GLANCE)).astype(int))
    decimal = request.decimal or count_votes(glance).winner(delimiter) or "."
    numbers = read_numbers(glance, decimal)
    usual = max(numbers.counts().values(), default=0) + np.count_nonzero(numbers.values == 0)
    filled = np.count_nonzero(numbers.unreadable | ~np.isnan(numbers.values))
    is_code = pc.any(pc.match_substring_regex(glance, r"^0\d+$")).as_py()  # such as 007
    if usual < 0.9 * filled or is_code:
        return pc.if_else(pc.equal(text, ""), None, text)
    whole = pc.match_substring_regex(present, r"^-?(\d{1,18}|[1-8]\d{18})$")
    values = read_numbers(present, decimal).values
    if (pc.sum(whole).as_py() or 0) == np.count_nonzero(np.isfinite(values)):
        return pc.if_else(whole, present, None).cast(pa.int64())
    return pa.array(values, mask=~np.isfinite(values))
