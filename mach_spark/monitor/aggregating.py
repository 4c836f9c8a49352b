"""Sums, minima and maxima by group. Arrow's `group_by` imports pandas, which is slow to load."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.tensor.arrow import is_text, one_chunk, to_arrow, to_numpy
from mach_spark.tensor.groups import numbered
from mach_spark.tensor.merge import sort_keys


def aggregated(table: pa.Table, keys: Sequence[str], functions: Mapping[str, np.ufunc]) -> pa.Table:
    """Return a row for each distinct combination of some columns of whole numbers or text.

    `functions` give `np.add`, `np.fmin` or `np.fmax` for each other column to keep. The table has
    at least one row, and no nulls.
    """
    distinct, groups = numbered(sort_keys([_codes(table[key]) for key in keys]))
    members = np.empty(len(distinct), np.intp)  # any one row of each group
    members[groups] = np.arange(len(table))
    columns = {key: _decoded(table[key].take(to_arrow(members))) for key in keys}
    for name, function in functions.items():
        columns[name] = _reduced(one_chunk(table[name]), function, groups, members)
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _codes(column: pa.ChunkedArray) -> np.ndarray:
    """Return integers that are equal where the column's values are."""
    if is_text(column.type):
        return to_numpy(pc.dictionary_encode(one_chunk(column)).indices)
    return to_numpy(column)


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _reduced(
    column: pa.Array, function: np.ufunc, groups: np.ndarray, members: np.ndarray
) -> pa.Array:
    if is_text(column.type):
        texts = pc.unique(column).sort()
        return texts.take(_reduced(pc.index_in(column, texts), function, groups, members))
    if pa.types.is_timestamp(column.type):
        return _reduced(column.view(pa.int64()), function, groups, members).view(column.type)
    values = to_numpy(column)
    results = np.zeros(len(members), values.dtype) if function is np.add else values[members]
    function.at(results, groups, values)
    return to_arrow(results)
