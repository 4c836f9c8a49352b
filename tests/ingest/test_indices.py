"""Tensors given by indices: (i1..id, value) Parquet, arrays and .npy files."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, csr_array

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from tests import processes
from tests.cells import assert_same, pivot

pytestmark = pytest.mark.usefixtures("parquet_route")

MODES = ["i1", "i2", "i3"]
GOOD = {"i1": [0, 1, 2], "i2": [1, 0, 1], "value": [1.0, 2.0, 3.0]}
INTEGERS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float64"]
ROWS = st.lists(st.tuples(*[st.integers(0, 4)] * 3, st.integers(0, 99)), min_size=1, max_size=30)
FILES = st.tuples(
    ROWS,
    st.sampled_from(INTEGERS),
    st.sampled_from([*INTEGERS, "float16", "float32"]),
    st.permutations([*MODES, "value"]),
    st.booleans(),
)


def written(path, columns, **options):
    pq.write_table(pa.table(columns), path, data_page_version="1.0", **options)
    return path


@settings(max_examples=40)
@given(files=st.lists(FILES, min_size=1, max_size=3), how=st.sampled_from(["sum", "mean"]))
def test_files_of_any_widths_and_column_order_are_one_table(prepared, tmp_path_factory, files, how):
    folder, frames = tmp_path_factory.mktemp("parts"), []
    for number, (rows, index_type, value_type, order, ordered) in enumerate(files):
        frames.append(pd.DataFrame(sorted(rows) if ordered else rows, columns=[*MODES, "value"]))
        typed = frames[-1].astype(dict.fromkeys(MODES, index_type) | {"value": value_type})
        typed[order].to_parquet(
            folder / f"{number}.parquet", row_group_size=7, write_statistics=ordered
        )
    frame = pd.concat(frames)
    cells, stored = prepared(folder, duplicates=how)
    assert_same(cells, pivot(frame, MODES, how=how))
    assert stored.shape == tuple(frame[MODES].max() + 1)
    assert stored.duplicates == len(frame) - len(cells)


def test_a_file_a_directory_and_a_glob(prepared, tmp_path):
    written(tmp_path / "a.parquet", GOOD)
    written(tmp_path / "b-without-a-suffix", GOOD)
    written(tmp_path / "empty.parquet", pa.table(GOOD).slice(0, 0))
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".a.parquet.crc").write_bytes(b"crc")
    for path, total in [("a.parquet", 6), (".", 12), ("*.parquet", 6), ("[ab]*", 12)]:
        assert prepared(tmp_path / path)[0].sum() == total


def test_null_and_nan_are_absent_and_counted(prepared, engine, tmp_path):
    columns = {"i1": [0, 1, 2, 3], "i2": [0, 1, 0, 1], "value": [0.0, 2.0, None, np.nan]}
    cells, stored = prepared(written(tmp_path / "t.parquet", columns), engine=engine)
    assert cells.to_dict() == {(0, 0): 0, (1, 1): 2}
    assert (stored.shape, stored.entries, stored.absent) == ((4, 2), 2, 2)


def test_shape_and_index_base(prepared):
    table = pa.table({"I1": [1, 3], "I2": [2, 1], "Value": [5, 6]})
    cells, stored = prepared(table, index_base=1, shape="4,2")
    assert (cells.to_dict(), stored.shape) == ({(1, 2): 5, (3, 1): 6}, (4, 2))


BAD_ROWS = {
    "null index": ({"i1": [0, None, 2]}, {}, "column 'i1': null is no index"),
    "negative index": ({"i2": [1, -1, 1]}, {}, "column 'i2': -1 is a negative index"),
    "fraction": ({"i1": [0, 1.5, 2]}, {}, "column 'i1': 1.5 is not a whole number"),
    "outside the shape": ({"i1": [0, 3, 2]}, {"shape": (3, 2)}, "column 'i1': 3 .* the shape"),
    "past 32 bits": ({"i1": [0, 2**32, 2]}, {}, "column 'i1': 4294967296 .* largest mode"),
    "infinite": ({"value": [1, -np.inf, 3]}, {}, "column 'value': -inf is an infinite value"),
    "text": ({"value": ["1", "two", "3"]}, {}, "column 'value': 'two' is not a finite number"),
}


@pytest.mark.parametrize(("change", "options", "message"), BAD_ROWS.values(), ids=BAD_ROWS)
def test_a_bad_row_is_named_or_skipped(prepared, tmp_path, change, options, message):
    path = written(tmp_path / "t.parquet", GOOD | change)
    with pytest.raises(InputError, match=f"t.parquet, row 2, {message}"):
        prepared(path, **options)
    cells, stored = prepared(path, bad_rows="skip", **options)
    assert cells.to_dict() == {(0, 1): 1, (2, 1): 3}
    assert (stored.shape, stored.skipped, stored.absent) == ((3, 2), 1, 0)


def cut_short(path):
    path.write_bytes(written(path, GOOD).read_bytes()[:-20])


def damaged_page(path):
    content = written(path, GOOD).read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 20 + content[24:])


def beside_text(path):
    path.mkdir()
    written(path / "a.parquet", GOOD)
    (path / "notes.txt").write_text("not a table")


def one_lacks_a_column(path):
    path.mkdir()
    written(path / "a.parquet", GOOD)
    written(path / "b.parquet", pa.table(GOOD).drop_columns("i2"))


def one_has_a_mode_more(path):
    path.mkdir()
    written(path / "a.parquet", GOOD)
    written(path / "b.parquet", GOOD | {"i3": [0, 1, 2]})


BAD_INPUTS = {
    "missing": (lambda path: None, "does not exist"),
    "empty directory": (lambda path: path.mkdir(), "no .*files"),
    "no bytes": (lambda path: path.touch(), "truncated or damaged"),
    "cut short": (cut_short, "truncated or damaged"),
    "damaged page": (damaged_page, "truncated or damaged"),
    "beside text": (beside_text, "mixes files"),
    "one lacks a column": (one_lacks_a_column, "b.parquet has no column 'i2'"),
    "one has a mode more": (one_has_a_mode_more, "a.parquet has no column 'i3'"),
    "no rows": (pa.table(GOOD).slice(0, 0), "is empty: it has no rows"),
    "only nulls": (GOOD | {"value": [None, np.nan, None]}, "all its values are null or NaN"),
    "all zero": (GOOD | {"value": [0, 0, 0]}, "is all zero"),
    "no values": (pa.table(GOOD).drop_columns("value"), "no column 'value'; .* 'i1', 'i2'"),
    "no indices": ({"host": ["a"], "value": [1]}, "no index columns .* `modes`"),
    "a gap": ({"i1": [0], "i3": [0], "value": [1]}, "no column 'i2'"),
    "lists": (GOOD | {"value": [[1], [2], [3]]}, "holds list.*, not numbers"),
}


@pytest.mark.parametrize(("content", "message"), BAD_INPUTS.values(), ids=BAD_INPUTS)
def test_bad_input_is_explained_and_nothing_is_written(tmp_path, content, message):
    path, output = tmp_path / "t.parquet", tmp_path / "out" / "model"
    output.parent.mkdir()
    content(path) if callable(content) else written(path, content)
    with pytest.raises(InputError, match=message):
        mach_spark.decompose(path, (1, 1), p=1, output=output)
    assert not list(output.parent.iterdir())


def test_a_task_reports_bad_input_with_exit_2(engine, tmp_path, capsys):
    path = written(tmp_path / "t.parquet", GOOD | {"value": [1, np.inf, 3]})
    assert main(["prepare", str(path), "--output", str(tmp_path / "t"), "--engine", engine]) == 2
    complaint = capsys.readouterr().err
    assert "row 2, column 'value': inf is an infinite value" in complaint
    assert "Traceback" not in complaint
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("dtype", ["bool", "uint8", ">i4", "float16", "float64"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_in_memory_and_in_files(prepared, tmp_path, dtype, order):
    array = np.random.default_rng(0).integers(0, 9, (20, 25, 30)).astype(dtype, order=order)
    np.save(tmp_path / "x.npy", array)
    for data in (array, tmp_path / "x.npy"):
        cells, stored = prepared(data, memory="1m")
        assert stored.shape == array.shape
        np.testing.assert_array_equal(cells.sort_index(), array.ravel())


def test_nan_and_masked_cells_are_absent(prepared, engine, tmp_path):
    array = np.array([[1, np.nan], [0, 4]])
    np.save(tmp_path / "x.npy", array)
    for data in (tmp_path / "x.npy", np.ma.array(np.nan_to_num(array), mask=np.isnan(array))):
        cells, stored = prepared(data, engine=engine)
        assert (cells.to_dict(), stored.absent) == ({(0, 0): 1, (1, 0): 0, (1, 1): 4}, 1)


def test_sparse_arrays_keep_their_shape_and_sum_repeats(prepared):
    cells, stored = prepared(coo_array(([1, 2, 3], ([0, 0, 1], [2, 2, 0], [1, 1, 0])), (5, 6, 7)))
    assert (cells.to_dict(), stored.shape) == ({(0, 2, 1): 3, (1, 0, 0): 3}, (5, 6, 7))
    assert prepared(csr_array([[0, 2], [0, 0]]))[0].to_dict() == {(0, 1): 2}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(3), {}, "two modes or more"),
        (np.ones((3, 0)), {}, "is empty"),
        (np.ones((2, 2), complex), {}, "not real numbers"),
        (np.array([[1, 2], [np.inf, 3]]), {}, r"infinite value at \(1, 0\)"),
        (np.array([[1e308, -1e308]]), {"standardize": "i1"}, "too large"),
        (np.ones((2, 2)), {"shape": "3,3"}, "`shape` does not apply"),
        (coo_array((3, 3)), {}, "is empty"),
        (coo_array([[1, np.inf]]), {}, "infinite value"),
        ([[1, 2], [3, 4]], {}, "cannot read a list"),
    ],
)
def test_bad_arrays(prepared, data, options, message):
    with pytest.raises(InputError, match=message):
        prepared(data, **options)


def test_an_npy_file_that_is_cut_short_or_pickled(prepared, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}, {}]]))
    np.save(short := tmp_path / "short.npy", np.ones((9, 9)))
    short.write_bytes(short.read_bytes()[:-8])
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"as an \.npy file of numbers"):
            prepared(path)


def test_parquet_is_read_without_the_slow_imports(tmp_path):
    script = (
        "import sys, mach_spark; mach_spark.prepare(*sys.argv[1:]); "
        "print(*{'pandas', 'scipy', 'pyspark'} & set(sys.modules))"
    )
    array = np.ones((4, 5))
    columns = dict(zip(["i1", "i2"], np.nonzero(array), strict=True)) | {"value": array.ravel()}
    path = written(tmp_path / "t.parquet", columns)
    assert not processes.run([sys.executable, "-c", script, path, tmp_path / "t"]).stdout.strip()
