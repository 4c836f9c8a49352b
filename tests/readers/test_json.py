"""JSON Lines and Prometheus' answers, as they come from other programs."""

import json
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark import InputError
from mach_spark.errors import EmptyInput
from mach_spark.readers.json.lines import SkippedLines, read_lines
from tests.cells import assert_same, pivot
from tests.readers.rows import LONG, MODES, readings

LINES = readings().to_json(orient="records", lines=True, date_format="iso")
RECORDS = [json.loads(line) for line in LINES.splitlines()]


@pytest.fixture
def read(tmp_path, prepared):
    def run(content, name="t.json", **options):
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return prepared(tmp_path / name, **options)

    return run


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    "content",
    [
        LINES.strip(),
        "\n \n" + LINES.replace("\n", "\r\n\r\n"),
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        json.dumps(RECORDS),
        lines(own | {"cpu": str(own["cpu"])} if n % 2 else own for n, own in enumerate(RECORDS)),
        lines(own | {"extra": [1, {}] if n % 2 else "a\nb"} for n, own in enumerate(RECORDS)),
        lines(own | {"tags": [{}], "empty": {}, f"k{n}": None} for n, own in enumerate(RECORDS)),
        lines(own | {"time": int(pd.Timestamp(own["time"]).timestamp() * 1000)} for own in RECORDS),
        LINES.replace("T10:", "T12:").replace(':00.000"', ':00+02:00"'),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("chunks", ["one", "many"])
def test_spellings(read, request, content, chunks):
    if chunks == "many":
        request.getfixturevalue("small_chunks")
    cells, _ = read(content, "no-suffix", **LONG, time_bucket="5min")
    assert_same(cells, pivot(readings(), MODES, "cpu"))


def test_nested_and_missing_keys(read, small_chunks):
    records = [{"tags": {"host": own["host"]}, "time": own["time"]} for own in RECORDS]
    for record, own in list(zip(records, RECORDS, strict=True))[30:]:
        record["fields"] = {"cpu": own["cpu"]}
    cells, stored = read(lines(records), modes="tags.host,time", value="fields.cpu")
    assert_same(cells.rename_axis(MODES), pivot(readings()[30:], MODES, "cpu"))
    assert stored.absent == 30


@pytest.mark.parametrize("written", [lines, json.dumps])
def test_a_field_that_is_nested_in_some_rows_and_dotted_in_others(read, written):
    records = [{"id": 1, "port": 1, "load": {"cpu": 3}}, {"id": 2, "port": 1, "load.cpu": 4}]
    cells, _ = read(written(records), modes="id,port", value="load.cpu")
    assert cells.to_dict() == {(1, 1): 3, (2, 1): 4}


def test_long_integers_stay_apart(read):
    records = [{"id": 2**64 - n, "port": 1, "value": n} for n in (1, 2)]
    assert read(lines(records), modes="id,port")[0].to_dict() == {
        (str(2**64 - n), 1): n for n in (1, 2)
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"host": "a", "time": "2024-03-14T10:00:00", "cpu": "high"}', "line 4, column 'cpu'"),
        ('{"time": "2024-03-14T10:00:00", "cpu": 1}', "line 4, column 'host'"),
        ('{"host": "a", "ti', "line 4: .* is cut short"),
        ("[1, 2]", "line 4: .* is not a JSON object"),
        ("null", "line 4: .* is not a JSON object"),
    ],
)
def test_a_bad_line_is_named_or_skipped(read, line, message):
    content = lines(RECORDS[:2]) + f"\n{line}\n" + lines(RECORDS[2:])
    with pytest.raises(InputError, match=message):
        read(content, **LONG)
    cells, stored = read(content, **LONG, bad_rows="skip")
    assert_same(cells, pivot(readings(), MODES, "cpu"))
    assert stored.skipped == 1


@pytest.mark.parametrize(
    "first", ["collector started", "null", '"cpu": 3}', '{"host": "web-1", "ti']
)
def test_a_bad_first_line(read, first):
    with pytest.raises(InputError, match="line 1: "):
        read(f"{first}\n{LINES}", **LONG)
    cells, _ = read(f"{first}\n{LINES}", **LONG, bad_rows="skip")
    assert_same(cells, pivot(readings(), MODES, "cpu"))


@pytest.mark.parametrize("wrapping", ["{}", "[{}]", "[\n{}\n]"])
def test_a_single_row(read, wrapping):
    row = json.dumps({"tags": {"host": "a", "all": [1]}, "fields": {"port": 1, "cpu": 2}})
    cells, _ = read(wrapping.format(row), modes="tags.host,fields.port", value="fields.cpu")
    assert cells.to_dict() == {("a", 1): 2}


@pytest.mark.parametrize("orient", ["columns", "split", "table", "values"])
def test_other_shapes_of_json_are_refused(read, orient):
    with pytest.raises(InputError, match='orient="records"'):
        read(readings().to_json(orient=orient, date_format="iso"), **LONG)


scalars = st.none() | st.integers(-(2**70), 2**70) | st.text() | st.just("2024-03-14 10:00:00")


@settings(max_examples=40)
@given(st.lists(scalars, min_size=1))
def test_labels_survive_either_parser(tmp_path_factory, labels):
    path = tmp_path_factory.getbasetemp() / "labels.jsonl"
    path.write_text(lines({"a": {"b": label}} for label in labels))
    [table] = read_lines(path, "t", None, [], SkippedLines(allowed=False))
    assert list(map(str, table["a.b"].to_pylist())) == list(map(str, labels))


def answer(*series, kind="matrix", **more):
    return {"status": "success", "data": {"resultType": kind, "result": list(series)}} | more


def series(values, **labels):
    return {"metric": labels, "values": [[1710410400.5 + n, v] for n, v in enumerate(values)]}


FIRST, SECOND = (pd.Timestamp(f"2024-03-14 10:00:0{n}.5") for n in (0, 1))
UP = [series(["1", "NaN"], __name__="up", job="a"), series(["2e3", "-4"], __name__="up")]


@pytest.mark.parametrize(
    "content",
    [
        answer(*UP),
        json.dumps(answer(*UP), indent=2, sort_keys=True),
        UP,
        lines([answer(UP[0]), answer(), answer(UP[1] | {"metric": {"__name__": "up", "job": ""}})]),
    ],
)
@pytest.mark.parametrize("name", ["metric", "__name__"])
def test_prometheus(read, content, name):
    cells, _ = read(content, modes=f"job,{name},time")
    assert cells.to_dict() == {
        ("a", "up", FIRST): 1,
        ("", "up", FIRST): 2e3,
        ("", "up", SECOND): -4,
    }


def test_answers_that_overlap_are_not_summed(tmp_path, prepared):
    for name, values in (("a", ["1"]), ("b", ["1", "2"])):
        (tmp_path / f"{name}.json").write_text(json.dumps(answer(series(values, job="x"))))
    with pytest.raises(InputError, match=r"a\.json.*b\.json hold the same series"):
        prepared(tmp_path, modes="job,time")
    for options in ({"duplicates": "mean"}, {"time_bucket": "500ms"}):
        assert sorted(prepared(tmp_path, modes="job,time", **options)[0]) == [1, 2]
    assert sorted(prepared(tmp_path, modes="file,time")[0]) == [1, 1, 2]


def test_series_of_different_files_that_share_cells_are_noted(tmp_path, prepared):
    for name in ("cpu", "mem"):
        content = answer(series(["1"], job="x", __name__=name))
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    assert "differ in metric share" in " ".join(prepared(tmp_path, modes="job,time")[1].notes)
    assert not prepared(tmp_path, modes="file,time")[1].notes


def test_an_instant_query(read):
    instant = answer({"metric": {"job": "a"}, "value": [1710410400.5, "3"]}, kind="vector")
    assert read(instant, modes="job,time")[0].to_dict() == {("a", FIRST): 3}


def test_series_that_share_cells_and_warnings_are_noted(read):
    cores = (series(["1"], instance="a", job="node", cpu=cpu) for cpu in "01")
    _, stored = read(answer(*cores, warnings=["store is down"]), modes="instance,time")
    assert re.search("store is down.*differ in cpu share", " ".join(stored.notes))


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        ({"status": "error", "errorType": "bad_data", "error": "parse"}, InputError, ": parse"),
        (answer(), EmptyInput, "no rows"),
        (answer(1.0, "1", kind="scalar"), InputError, "scalar"),
        (answer({"metric": {}, "histograms": []}), InputError, "histograms"),
        (answer(series(["+Inf"], job="a")), InputError, "infinite"),
        (answer({"metric": {"job": "a"}, "values": [[1]]}), InputError, "damaged"),
    ],
)
def test_answers_without_usable_series(read, content, error, message):
    with pytest.raises(error, match=message):
        read(content, modes="job,time")
