"""Arrow's quick reading of regular chunks gives what the reading field by field gives."""

import subprocess
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mach_spark.errors import InputError
from mach_spark.readers.text.regular import RegularReader

LABELS = ["a", " b ", "", "host", "value", "#c", '"d"', '"e', ' "f"', "x\ty", "`", "-- MARK --"]
NUMBERS = ["1", "2.5", " 3 ", "1,5", '"1,234"', "", "NA", "nan", "-9", "inf", "1e999", "0x1F",
           "+4", "5%", "value", "1e3", "-0", "1_0"]  # fmt: skip
# The first lines, and the columns that are read.
TABLES = [
    ("host,note,value\n" + "a,a,1.5\n" * 8, ",", ("host",), ("value",)),
    ("host;note;value\n" + "a;a;1,5\n" * 8, ";", ("host+note",), ("value",)),
    ("host,note,value\n" + "a,a,1\n" * 8, ",", ("host", "note"), ()),
    ("host  note  value\n" + "a   a   1\n" * 8, " ", ("host",), ("value",)),
    ("i1,i2,value\n" + "1,1,1\n" * 8, ",", (), ("value",)),
    ("1 1 1\n" * 12, " ", (), ("value",)),
]


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    table=st.sampled_from(TABLES),
    changes=st.lists(
        st.tuples(st.integers(0, 15), st.integers(0, 2), st.sampled_from(LABELS + NUMBERS)),
        max_size=4,
    ),
    bad_rows=st.sampled_from(["error", "skip"]),
)
def test_both_ways_agree(read_text, small_chunks, table, changes, bad_rows):
    head, delimiter, labels, numbers = table
    rows = [["1", "2", "3"] for _ in range(16)]
    for row, column, text in changes:
        rows[row][column] = text
    text = head + "".join(delimiter.join(row) + "\n" for row in rows)

    def outcome():
        options = {"bad_rows": bad_rows, "absent_values": ("-9",), "threads": 2}
        try:
            found, result = read_text(text, labels=labels, numbers=numbers, **options)
        except InputError as error:
            return str(error)
        return found, result.skipped, result.notes

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RegularReader, "_fields", lambda *_: None)
        assert outcome() == quick


@pytest.mark.parametrize("table", TABLES)
def test_tidy_chunks_are_regular(read_text, small_chunks, monkeypatch, table):
    head, delimiter, labels, numbers = table
    found, read = [], RegularReader._fields
    monkeypatch.setattr(
        RegularReader, "_fields", lambda *own: found.append(read(*own)) or found[-1]
    )
    read_text(head + f"1{delimiter}2{delimiter}3\n" * 30, labels=labels, numbers=numbers)
    assert len(found) > 3
    assert all(found)


def test_tidy_text_is_read_without_the_slow_import_of_pandas(tmp_path):
    (tmp_path / "t.csv").write_text(
        "host,time,value\n" + '"a",2024-01-01 10:00,1.5\nb,2024-01-02,NA\n' * 9000
    )
    (tmp_path / "t.tns").write_text("1 2 1.5\n" * 50_000)
    program = (
        "import sys, mach_spark\n"
        "mach_spark.prepare('t.csv', 'a', modes='host,time', time_bucket='1h')\n"
        "mach_spark.prepare('t.tns', 'b')\n"
        "print('pandas' in sys.modules)"
    )
    run = [sys.executable, "-c", program]
    assert subprocess.check_output(run, cwd=tmp_path, text=True).strip() == "False"
