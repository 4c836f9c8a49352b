"""CSV files as people save them: containers, encodings, layouts and malformed rows."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mach_spark.errors import EmptyInput, InputError
from tests.support import real_data

TEXT = "host,value\n007,1.5\n7,-2\nNA,\nZürich,4\n"
ROWS = [("007", 1.5), ("7", -2), ("NA", None), ("Zürich", 4)]
PROPERTY = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, TEXT)
    return buffer.getvalue()


SAME_TABLE = {
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped("a.csv"),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "cp1252": TEXT.encode("cp1252"),
    "accent apart": TEXT.replace("ü", "u\u0308"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "tabs": TEXT.replace(",", "\t"),
    "pipes": TEXT.replace(",", " | "),
    "spaces": TEXT.replace(",", " "),
    "aligned": "  host    value\n   007      1.5\n     7\t-2\n    NA      NA\nZürich 4 \n",
    "padded": TEXT.replace(",", "\t, ").replace("\n", " \n"),
    "padded quotes": ' "host" , "value"\n "007" , "1.5"\n"7", -2\n"NA", ""\n\t"Zürich",4\n',
    "title": "The value by host\n\nhost,all of them\n" + TEXT,
    "title with the columns' names": "host value report\n" + TEXT.replace(",", " "),
    "sep line": "sep=:\n" + TEXT.replace(",", ":"),
    "commented header": "# " + TEXT,
    "comment": TEXT + "# exported on Monday, by hand, twice\n",
    "blank rows": "\n\n" + TEXT.replace("\n", "\n\n  \n,\n") + "\x1a",
    "fence": f"```csv\n{TEXT}```\n",
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "... in the rows only": TEXT.replace("\n", ",\n").replace("value,", "value"),
    "... in the header only": TEXT.replace("value", "value,"),
    "other names": TEXT.replace("host,value", "[HOST] ,Value (ms)"),
    "joined files": TEXT.replace("NA,", "\ufeffhost,value\nNA,"),
    "invisible": TEXT.replace("007", "\x1b[31m007\x1b[0m").replace("NA", "NA\0\0"),
    "other columns": ',value,note,host\n0,1.5,"a\nb",007\n1,-2,5",7\n2,,,NA\n3,4,,Zürich\n',
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_the_same_table_saved_another_way(read_text, name):
    rows, result = read_text(SAME_TABLE[name])
    assert rows == ROWS
    assert result.skipped == 0
    assert any("cp1252" in note for note in result.notes) == (name == "cp1252")


@PROPERTY
@given(
    st.lists(
        st.tuples(
            st.text("ab7é中 ,;\t\"'|", min_size=1).map(lambda text: f"x{text}x"),
            st.text('a,;"\n '),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_what_the_csv_module_writes_is_read_back(
    read_text, small_chunks, rows, delimiter, quoting, line_end, encoding
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=line_end)
    writer.writerows([("host", "note", "value"), *rows])
    expected = [(host, value) for host, _, value in rows]
    assert read_text(text.getvalue().encode(encoding), decimal=".")[0] == expected
    last_line = text.getvalue().count("\n") + 1
    writer.writerow(["x", "", "oops"])
    with pytest.raises(InputError, match=f"line {last_line}, column 'value'"):
        read_text(text.getvalue().encode(encoding), decimal=".")


def test_a_header_above_a_row_of_two_lines_is_no_title(read_text):
    text = b'"host"\t"note"\t"value"\n"x\tx"\t"\n; ;"\t"1"\n'
    assert read_text(text)[0] == [("x\tx", 1)]


@PROPERTY
@given(
    st.sampled_from([b"", b"host,value\n", b"host value\n", b"1 1 1\n", b"sptensor\n2\n"]),
    st.binary(max_size=30) | st.text('a1 ,;.-e"\n\r\t#\0é', max_size=40).map(str.encode),
    st.sampled_from([("host",), ()]),
    st.sampled_from(["error", "skip"]),
)
def test_any_bytes_give_rows_or_a_message(read_text, start, rest, labels, bad_rows):
    try:
        rows, _ = read_text(start + rest, labels=labels, bad_rows=bad_rows)
    except InputError as error:
        assert "a.csv" in str(error)  # noqa: PT017
    else:
        assert all(row[0] != "" and (row[-1] is None or np.isfinite(row[-1])) for row in rows)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,about 3", ", column 'value': 'about 3' is not a finite number"),
        ("b,#DIV/0!", ", column 'value': '#DIV/0!'"),
        ("b,1e999", ", column 'value': '1e999' is not a finite number"),
        ("b,-inf", ", column 'value': '-inf'"),
        ("b,1\x005", ", column 'value'"),
        (" ,3", ", column 'host': the field is empty"),
        ("b", ": column 'value' is missing"),
        ("b,1,5", ": there is more after column 'value'"),
        ('"b,3', ": a quote is not closed"),
    ],
)
def test_a_malformed_row_is_named_or_skipped(read_text, small_chunks, row, message):
    text = "Title\nhost,value\n" + "a,1.5\n\n" * 20 + f'{row}\nc,2\n"d",3\n'
    with pytest.raises(InputError, match=rf'a\.csv, line 43{message}.*bad_rows="skip"'):
        read_text(text)
    rows, result = read_text(text, bad_rows="skip")
    assert rows == [("a", 1.5)] * 20 + [("c", 2), ("d", 3)]
    assert result.skipped == 1
    assert "line 43" in result.notes[-1]


def test_an_unquoted_decimal_comma_is_not_cut_off(read_text):
    with pytest.raises(InputError, match="line 2, column '3': '5' has no name"):
        read_text("host,value\na,1,5\nb,2,5\n")


def test_a_row_with_only_unread_fields_is_not_blank(read_text):
    with pytest.raises(InputError, match="line 3, column 'host'"):
        read_text("host,value,note\na,1,\n,,x\n")


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("服务器", "gbk"), ("中", "gbk"), ("Москва", "cp1251"), ("サーバ", "sjis")],
)
def test_another_script_needs_its_encoding(read_text, label, encoding):
    content = f"host,value\na,1\n{label},2\n".encode(encoding)
    for wrong in (None, "utf-8", "ascii"):
        with pytest.raises(InputError, match=r"line 3.*`encoding`"):
            read_text(content, encoding=wrong)
    assert read_text(content, encoding=encoding)[0] == [("a", 1), (label, 2)]


def test_one_cp1252_byte_in_utf8_is_the_same_label(read_text):
    rows, _ = read_text(TEXT.encode() + "Zürich,5\n".encode("cp1252"))
    assert rows == [*ROWS, ("Zürich", 5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped("[Content_Types].xml", "xl/workbook.xml"), "workbook"),
        (zipped("a.csv", "b.csv"), "unpack"),
        (np.random.default_rng(0).bytes(3000), "neither text"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut short"),
        ('[{"host": "a", "value": 1}]', "JSON"),
        ("host;cpu\na;1\n", "no column 'value'; its columns are 'host', 'cpu'"),
        ("host,value,value\na,1,2\n", "rename one"),
        ("a,1\nb,2\n", "`columns`"),
    ],
    ids=range(8),
)
def test_what_is_not_the_table_is_explained(read_text, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content)


@pytest.mark.parametrize("content", ["", "\n \n", "host,value", gzip.compress(b"", mtime=0)])
def test_a_file_without_rows(read_text, content):
    with pytest.raises(EmptyInput, match=r"a\.csv has no rows"):
        read_text(content)
    rows, result = read_text(content, TEXT)
    assert rows == ROWS
    assert result.notes == ["a.csv has no rows of data"]
    assert pq.read_schema(result.files[0]) == pq.read_schema(result.files[1])


@pytest.mark.parametrize("text", ["a;1,5;2,5\n", "a,\t1.5,\t2.5\n", "a  1.5   2.5\n", "a,1.5,2.5,"])
def test_no_header(read_text, text):
    assert read_text(text, columns=("host", "other", "value"))[0] == [("a", 2.5)]


def test_too_few_names_for_the_columns(read_text):
    with pytest.raises(InputError, match=r"`columns` names 2 columns, but .* have 3"):
        read_text("a,1,2\n", columns=("host", "value"))


def test_an_optional_label_may_be_absent(read_text):
    rows, _ = read_text("value\n1\n", "host,value\na,2\n", optional=("host",))
    assert rows == [(1,), ("a", 2)]


def test_index_columns(read_text):
    rows, result = read_text("value,I2,i1\n1.5,2.0,9007199254740993\n", labels=())
    assert rows == [(9007199254740993, 2, 1.5)]
    assert result.index_base is None
    with pytest.raises(InputError, match=r"line 2, column 'i2': '2\.5' is not an index"):
        read_text("i1,i2,value\n0,2.5,1\n", labels=())
    with pytest.raises(InputError, match=r"'i0' of a\.csv is outside"):
        read_text("i0,i1,i2,value\n0,0,0,1\n", labels=())
    with pytest.raises(InputError, match="`modes`"):
        read_text(TEXT, labels=())


@pytest.mark.parametrize(
    "option",
    [
        {"delimiter": "ab"},
        {"encoding": "hex"},
        {"decimal": ";"},
        {"date_order": "x"},
        {"time_unit": "h"},
        {"time_zone": "Mars/Olympus"},
        {"time_format": "yyyy-MM-dd"},
    ],
)
def test_a_bad_option_is_named(prepared, tmp_path, option):
    (tmp_path / "a.csv").write_text(TEXT)
    with pytest.raises(InputError, match=f"`{next(iter(option))}`"):
        prepared(tmp_path, modes="host,time", **option)


def test_two_spaces_are_an_empty_field_in_the_mote_log(read_text):
    text = real_data("intel_lab/mote_28.txt").read_text()
    columns = ("date", "time", "epoch", "mote", "temperature", "humidity", "light", "voltage")
    rows, _ = read_text(text, labels=("mote", "date+time"), numbers=columns[6:], columns=columns)
    assert len(rows) == 9424
    assert rows[0] == ("28", "2004-03-04T00:00:26", None, 2.74963)
