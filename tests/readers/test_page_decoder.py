"""The shortcut for index columns gives PyArrow's numbers, or leaves the column to PyArrow."""

import io
from contextlib import suppress
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.readers.parquet import page_decoder
from tests.tensor.strategies import generators, quick

CODECS = st.sampled_from(["none", "snappy", "zstd"])


def some_column(rng, rows, dtype):
    """Runs of any lengths, of few or many different numbers."""
    words = rng.integers(-(2**31), 2**31, rng.choice([1, 2, 9, 300, 40_000]))
    counts = rng.integers(1, rng.choice([2, 20, 2000]), rows)
    return (
        rng.choice(words, rows)
        .repeat(counts * (counts.cumsum() - counts < rows))[:rows]
        .astype(dtype)
    )


def stored(column, *, nullable=True, **options):
    array, sink = pa.array(column), io.BytesIO()
    schema = pa.schema([pa.field("i1", array.type, nullable)])
    pq.write_table(pa.table([array], schema), sink, **{"data_page_version": "1.0"} | options)
    return sink.getvalue()


def shortcut(content):
    footer = pq.read_metadata(pa.BufferReader(content))
    chunks = page_decoder.chunks_of(footer, range(footer.num_row_groups), 0, len(content))
    width = footer.schema.to_arrow_schema()[0].type.byte_width
    return chunks and page_decoder.read_integers(pa.BufferReader(content), chunks, width)


@settings(quick, max_examples=200)
@given(
    generators,
    CODECS,
    st.sampled_from(["i4", "i8"]),
    st.booleans(),
    st.sampled_from(["1.0", "2.6"]),
    st.booleans(),
)
def test_the_common_layout_is_decoded(rng, codec, dtype, nullable, version, checksums):
    rows = int(rng.choice([64, 1000, 60_000])) * 2
    column = some_column(rng, rows, dtype)
    sizes = {
        "row_group_size": rows // rng.integers(1, 3),
        "data_page_size": rng.choice([99, 2**20]),
    }
    options = {"compression": codec, "version": version, "write_page_checksum": checksums}
    content = stored(column, nullable=nullable, **options, **sizes)
    np.testing.assert_array_equal(shortcut(content).column(), column)


def test_long_runs_are_not_written_out():
    runs = shortcut(stored(column := np.arange(100).repeat(5003)))
    assert len(runs.values) < 1000
    np.testing.assert_array_equal(runs.column(), column)


@pytest.mark.parametrize(
    "options",
    [
        {"data_page_version": "2.0"},
        {"compression": "gzip"},
        {"use_dictionary": False},
        {"dictionary_pagesize_limit": 100},
        {"column": [*range(5000), None]},
    ],
)
def test_other_layouts_are_left_to_pyarrow(options):
    assert not shortcut(stored(**{"column": np.arange(5000)} | options))


@pytest.mark.parametrize(("last", "end"), [(0x00, 7), (0x20, -1)])
def test_a_header_field_of_more_than_32_bits_is_refused(last, end):
    header = np.array([0x15, 0x82, 0x80, 0x80, 0x80, last, 0], "u1")
    assert page_decoder._header(header, 0, np.empty((3, 5), np.int64)) == end


def checked_word(data, at):
    assert 0 <= at <= len(data) - 8
    return np.uint64(int.from_bytes(data[int(at) : int(at) + 8], "little"))


@settings(quick, max_examples=1200)
@given(generators, st.sampled_from(["none", "none", "snappy", "zstd"]), st.booleans())
def test_damage_is_never_read_out_of_bounds_or_against_pyarrow(rng, codec, checksums):
    column = some_column(rng, 300, "i4") % rng.choice([3, 40])
    options = {"data_page_size": 1, "write_batch_size": 100, "write_page_checksum": checksums}
    content = np.frombuffer(stored(column, compression=codec, **options), "u1").copy()
    size = pq.read_metadata(pa.BufferReader(content)).row_group(0).column(0).total_compressed_size
    places = 4 + rng.integers(0, size, rng.integers(1, 3))
    content[places] ^= rng.choice([1, 2, 4, 16, 128, 255], len(places)).astype("u1")
    compiled = shortcut(content)
    # Run as Python, the kernels raise where machine code would stray.
    plain = {"_split": page_decoder._split.__wrapped__, "_decode": page_decoder._decode.__wrapped__}
    with mock.patch.multiple(page_decoder, word_at=checked_word, **plain):
        interpreted = shortcut(content)
    assert (compiled is None) == (interpreted is None)
    if compiled is not None:
        np.testing.assert_array_equal(compiled.column(), interpreted.column())
        with suppress(OSError):  # PyArrow also objects to damage in what we don't read.
            expected = pq.ParquetFile(pa.BufferReader(content)).read()[0]
            assert compiled.column().tolist() == expected.to_pylist()


@pytest.mark.spark
def test_sparks_own_files_take_the_shortcut(spark, tmp_path):
    column = "cast(id div 300 as int) as i1"
    spark.range(0, 50_000, 1, 1).selectExpr(column).write.parquet(str(tmp_path / "t"))
    [file] = tmp_path.glob("t/*.parquet")
    np.testing.assert_array_equal(shortcut(file.read_bytes()).column(), np.arange(50_000) // 300)
