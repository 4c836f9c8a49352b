"""Read text fields as labels and as indices."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.text.rows import TextBatch
from mach_spark.tensor.arrow import normalized, to_numpy

# Terminal colour codes and zero-width spaces, which would make two labels of one.
_INVISIBLE = r"\x1b\[[0-9;]*m|\x{200b}"


def join_labels(parts: Sequence[pa.Array], *, whole: bool) -> pa.Array:
    """Parts of labels, with spaces between them.

    If they must be `whole`, a label with an empty part is empty. Otherwise that part is left out
    at the end, and is a dash before another part, so that "a" + "" and "" + "a" stay apart.
    """
    parts = [pc.utf8_trim_whitespace(part.cast(pa.string())) for part in parts]
    *others, joined = (pc.if_else(pc.equal(part, ""), None, part) for part in parts)
    for part in reversed(others):
        both = pc.binary_join_element_wise(part if whole else part.fill_null("-"), joined, " ")
        joined = both if whole else pc.coalesce(both, part)
    return joined


def read_labels(
    batch: TextBatch, positions: tuple[int, ...], *, whole: bool = False
) -> pa.DictionaryArray:
    """Trimmed text, of one field or of several that `join_labels` joins."""
    text = batch.fields[positions[0]]
    if len(positions) > 1:
        text = join_labels([batch.fields[at] for at in positions], whole=whole).fill_null("")
    encoded = text if pa.types.is_dictionary(text.type) else text.dictionary_encode()
    labels = encoded.dictionary
    if not pc.all(pc.ascii_is_printable(labels), min_count=0).as_py():
        # macOS stores an accent as a character of its own; NFC makes it the same label.
        labels = normalized(pc.replace_substring_regex(labels, _INVISIBLE, ""), "NFC")
    return pa.DictionaryArray.from_arrays(encoded.indices, pc.utf8_trim_whitespace(labels))


def is_empty(labels: pa.DictionaryArray) -> np.ndarray:
    empty = to_numpy(pc.binary_length(labels.dictionary)) == 0
    return empty[to_numpy(labels.indices)] if empty.any() else np.zeros(len(labels), bool)


def read_indices(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """int64 indices, and which fields are not whole numbers. 3.0 and 3e+00 are."""
    if text.type == pa.int64():
        return to_numpy(text), np.zeros(len(text), bool)
    if pc.all(pc.ascii_is_decimal(text)).as_py() and pc.max(pc.binary_length(text)).as_py() <= 18:
        return to_numpy(text.cast(pa.int64())), np.zeros(len(text), bool)
    text = pc.utf8_trim_whitespace(text)
    plain = pc.match_substring_regex(text, r"^-?\d{1,18}$")
    written_as_float = pc.match_substring_regex(text, r"^\+?\d+(\.\d*)?([eE][+-]?\d+)?$")
    floats = pc.if_else(written_as_float, text, "0.5").cast(pa.float64()).to_numpy()
    whole = (floats == np.floor(floats)) & (floats < 2**53)
    is_plain = plain.to_numpy(zero_copy_only=False)
    integers = pc.if_else(plain, text, "0").cast(pa.int64()).to_numpy()
    indices = np.where(is_plain, integers, np.where(whole, floats, 0).astype(np.int64))
    return indices, ~is_plain & ~whole
