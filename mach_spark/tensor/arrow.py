"""NumPy arrays to Arrow and back. Arrow's own conversions import pandas, which is slow to load."""

import unicodedata
from typing import Literal

import numpy as np
import pyarrow as pa

from mach_spark.tensor.layout import TIME


def to_arrow(values: np.ndarray) -> pa.Array:
    """Numbers, text or times. Times are in microseconds if they can be, as Spark needs them."""
    if values.dtype.kind in "OU":
        encoded = [text.encode() for text in values.tolist()]
        ends = np.cumsum([0, *map(len, encoded)]).astype(np.int32)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
        return pa.Array.from_buffers(pa.string(), len(values), buffers)
    if values.dtype.kind == "b":
        return pa.Array.from_buffers(
            pa.bool_(), len(values), [None, pa.py_buffer(np.packbits(values, bitorder="little"))]
        )
    if values.dtype.kind == "M":
        ticks = values.astype(TIME).view(np.int64)
        if (ticks % 1000).any():
            return to_arrow(ticks).view(pa.timestamp("ns"))
        return to_arrow(ticks // 1000).view(pa.timestamp("us"))
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def strings(*texts: str) -> pa.Array:
    """Also for Arrow's functions, which import pandas when they are given Python's own values."""
    return to_arrow(np.array(texts, object))


def to_numpy(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """The inverse of `to_arrow`. What stands in the place of a null number is arbitrary."""
    array = one_chunk(array)
    kind = array.type
    if pa.types.is_timestamp(kind):
        return to_numpy(array.view(pa.int64())).view(f"datetime64[{kind.unit}]").astype(TIME)
    if is_text(kind):
        return np.array(array.to_pylist(), object)
    if kind == pa.bool_() and not array.null_count:
        return to_numpy(array.cast(pa.uint8())).astype(bool)
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return array.to_numpy(zero_copy_only=False)
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    dtype = np.dtype(f"{letter}{kind.byte_width}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def one_chunk(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column in one chunk."""
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column in one chunk, and not in a layout that most of Arrow's functions can't take."""
    array = one_chunk(array)
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        array = pc.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        if array.type.value_type == pa.string_view():  # as Polars has its categories
            return pa.DictionaryArray.from_arrays(array.indices, plain(array.dictionary))
        return array.dictionary_decode() if array.dictionary.null_count else array
    return array.cast(pa.large_string()) if array.type == pa.string_view() else array


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def table_of(columns: dict[str, np.ndarray]) -> pa.Table:
    return pa.Table.from_arrays([to_arrow(column) for column in columns.values()], list(columns))


def normalized(text: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    """For distinct labels. Arrow's own function decomposes, in any form, before version 26."""
    import pyarrow.compute as pc

    other = pc.and_not_kleene(text.is_valid(), pc.string_is_ascii(text))
    composed = [unicodedata.normalize(form, label) for label in text.filter(other).to_pylist()]
    return pc.replace_with_mask(text, other, pa.array(composed, text.type)) if composed else text
