"""All the columns of a text file's first rows, typed without a word from the user."""

import pytest

from mach_spark import InputError
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.registry import first_rows
from mach_spark.runtime import start_runtime


def preview(folder, text, rows=10):
    (path := folder / "t.csv").write_text(text)
    with start_runtime(RunOptions(), path) as runtime:
        start = first_rows(runtime, path, TableOptions(), rows)
    return start and start.rows


def test_columns_are_typed_as_they_would_be_read(tmp_path):
    text = "A title\n\nhost;step;load;size\n007;1;0,5;1 kB\n7;2;[N/A];2 B\n8;3;1,5;\n"
    assert preview(tmp_path, text, rows=2).to_pydict() == {
        "host": ["007", "7"],
        "step": [1, 2],
        "load": [0.5, None],
        "size": [1000.0, 2.0],
        "file": ["t", "t"],
    }


def test_only_the_first_table_is_shown(tmp_path):
    text = "host,time,cpu\na,1,2\n# host,time,rx\nb,1,3\n"
    assert preview(tmp_path, text)["cpu"].to_pylist() == [2]


def test_a_tensor_file_has_no_columns_to_choose_from(tmp_path):
    assert preview(tmp_path, "1 1 0.5\n2 1 1.5\n") is None


def test_rows_without_a_header(tmp_path):
    with pytest.raises(InputError, match=r"no header.*`columns`"):
        preview(tmp_path, "a,2024-01-01,0.5\nb,2024-01-02,1.5\n")
