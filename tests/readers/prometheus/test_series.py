"""Saved answers of Prometheus with no table options: hosts, series names and counters."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mach_spark
from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.prometheus.names import describe_host, series_names
from tests.fake_prometheus import Series, answer, node_fleet

START = 1_710_410_400
IDLE = 'node_cpu_seconds_total{cpu="0",mode="idle"}'


def series(name, values, start=START, **labels):
    named = {"__name__": name} if name else {}
    return Series({**named, "instance": "a", **labels}, start, np.array(values, float))


@pytest.fixture
def read(tmp_path, prepared):
    """Prepare files of series; return each (host, name)'s values in order, and the notes."""

    def run(*of_one_file, files=None, **options):
        for name, members in (files or {"answer": of_one_file}).items():
            (tmp_path / f"{name}.json").write_text(json.dumps(answer(members)))
        cells, stored = prepared(tmp_path, time_bucket="1m", host_label="instance", **options)
        values = cells.sort_index().groupby(level=[0, 1]).agg(list)
        return values.to_dict(), " | ".join(stored.notes)

    return run


def test_any_mix_of_labels_makes_one_name(read):
    values, notes = read(
        series("load", [1, 2], job="node", rack="r1"),
        series("disk", [3, 4], job="node", rack="r1", mountpoint="/", device="sda"),
        series("load", [5, 6], job="node", rack="r2", instance="b"),
        series("temp", [7, 8], job="node", rack="r2", instance="b", metric="x", time="y", zone=""),
    )
    assert values == {
        ("a", "load"): [1, 2],
        ("a", 'disk{device="sda",mountpoint="/"}'): [3, 4],
        ("b", "load"): [5, 6],
        ("b", 'temp{metric="x",time="y"}'): [7, 8],
    }
    assert "describe the host, and not a series: job, rack" in notes


def test_a_second_job_of_a_host_keeps_its_label(read):
    values, _ = read(
        series("up", [1, 1], job="node"),
        series("load", [1, 2], job="node"),
        series("up", [0, 0], job="probe"),
        series("up", [2, 2]),
    )
    assert values == {
        ("a", "up"): [1, 1],
        ("a", "load"): [1, 2],
        ("a", 'up{job="probe"}'): [0, 0],
        ("a", 'up{job=""}'): [2, 2],
    }


def test_a_name_does_not_depend_on_the_other_series_of_a_window(tmp_path):
    def window(start, *members):
        noise = np.sin(np.arange(60))
        body = [series(name, noise, START + 60 * start, **labels) for name, labels in members]
        (tmp_path / "window.json").write_text(json.dumps(answer(body)))
        return mach_spark.detect(tmp_path / "window.json", tmp_path / "watch", ranks=1)

    http = "delay", {"job": "http"}
    icmp = "delay", {"job": "icmp"}
    names = list(window(0, http, icmp).model.labels[1])
    assert names == ["delay", 'delay{job="icmp"}']
    alone = window(60, icmp)
    assert list(alone.model.labels[1]) == names
    assert [gap.label for gap in alone.scores.silent] == ["a/delay"]


LABELS = st.dictionaries(
    st.sampled_from(["job", "a", "b", 'c="', "é.d"]),
    st.text('x",={}\\\n', min_size=1, max_size=3),
)


@settings(max_examples=200)
@given(st.lists(LABELS, min_size=1, max_size=8, unique_by=lambda labels: frozenset(labels.items())))
def test_no_two_series_of_a_host_share_a_name(label_sets):
    named = [{**labels, "__name__": "m", "instance": "a"} for labels in label_sets]
    of_host = describe_host(named[:2], [0, 0][: len(named)], ["a", "job"])
    assert len(set(series_names(named, "instance", of_host))) == len(named)


def test_counters_are_known_by_their_suffix_however_seldom_they_rise(read):
    wobbling = [50, 48, 51, 47, 52, 46, 53]
    values, notes = read(
        series("errors_total", [5, 5, 5]),
        series("sent_total", [0, 60, 180], device="eth0"),
        series("restarted_total", [6000, 6060, 120]),
        series("wait_sum", [0, 0, 6]),
        series("wait_count", [0, 0, 60]),
        series("cpu_count", [4, 4, 4]),
        series("HugePages_Total", [8, 8, 9]),
        series("sessions_total", wobbling),
    )
    assert {name: found for (_, name), found in values.items()} == {
        "errors_total": [0, 0],
        'sent_total{device="eth0"}': [1, 2],
        "restarted_total": [1, 2],
        "wait_sum": [0, 0.1],
        "wait_count": [0, 1],
        "cpu_count": [4, 4, 4],
        "HugePages_Total": [8, 8, 9],
        "sessions_total": wobbling,
    }
    assert "the rate per second of 5 counters" in notes


def test_a_counter_that_restarts_all_the_time_is_not_refused(read):
    values, _ = read(series("work_total", [60, 120, 180] * 20))
    assert values["a", "work_total"] == [1] * 59


def test_further_counters_can_be_named(read):
    values, _ = read(
        series("pgfault", [0, 60], zone="x"), series("load", [1, 2]), counters="pgfault"
    )
    assert values == {("a", 'pgfault{zone="x"}'): [1], ("a", "load"): [1, 2]}


def test_buckets_constants_and_infinities_are_left_out_and_said(read):
    values, notes = read(
        series("wait_bucket", [1, 2], le="0.5"),
        series("build_info", [1, 1], version="1"),
        series("wait_created", [1e9, 1e9]),
        series("s3_bucket", [7, 8]),
        series("ratio", [1, np.inf, 3]),
    )
    assert values == {("a", "s3_bucket"): [7, 8], ("a", "ratio"): [1, 3]}
    for said in ("buckets .*: wait_bucket", "build_info, wait_created", "1 infinite value"):
        assert re.search(said, notes)


def test_only_buckets_are_an_error_with_the_way_out(read):
    with pytest.raises(EmptyInput, match="histogram_quantile"):
        read(series("wait_bucket", [1, 2], le="0.5"))


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        ({"history": 0, "today": 2}, {"value"}),
        ({"cpu-01": 0, "cpu-02": 2, "mem-01": 0, "mem-02": 2}, {"cpu", "mem"}),
        ({"load1": 0, "load5": 0}, {"load1", "load5"}),
    ],
)
def test_series_without_a_name_are_not_merged_across_queries(read, starts, expected):
    files = {name: [series("", [1, 1, 1], START + 60 * at)] for name, at in starts.items()}
    values, _ = read(files=files)
    assert {name for _, name in values} == expected


def test_names_from_files_stay_when_a_file_is_missing(tmp_path):
    for day, names in enumerate([("cpu", "mem"), ("cpu",)]):
        files = [tmp_path / f"{name}-{day}.json" for name in names]
        for file in files:
            file.write_text(json.dumps(answer([series("", np.sin(range(60)), START + 3600 * day)])))
        assert list(mach_spark.detect(files, tmp_path / "watch").model.labels[1]) == ["cpu", "mem"]


def test_a_label_that_is_no_valid_text(read):
    assert read(series("up", [1], instance="\ud800"))[0] == {("\\ud800", "up"): [1]}


def test_series_without_the_host_label(read):
    values, notes = read(series("up", [1, 1]), series("total", [2, 2], instance=""))
    assert values == {("a", "up"): [1, 1], ("(none)", "total"): [2, 2]}
    assert "1 series without the label instance" in notes


@pytest.fixture
def days(tmp_path):
    """Two files of a fleet. In the second, one host receives nothing for 20 minutes."""
    fleet = node_fleet(500, START)
    received = fleet[2, "received"].values
    received[460:] -= received[459] - received[439]
    received[440:460] = received[439]
    for name, steps in {"first": np.arange(400), "second": np.arange(400, 500)}.items():
        body = answer(fleet.values(), START + 60 * steps)
        (tmp_path / f"{name}.json").write_text(json.dumps(body))
    return tmp_path / "first.json", tmp_path / "second.json"


def test_detect_needs_no_options_and_rates_go_on_across_windows(days, tmp_path, engine):
    first = mach_spark.detect(days[0], tmp_path / "watch", engine=engine)
    assert first.chosen["host_label"] == "instance"
    assert first.model.modes == ("instance", "metric", "time")
    assert IDLE in list(first.model.labels[1])
    assert first.critical_count == 0

    second = mach_spark.detect(days[1], tmp_path / "watch", engine=engine)
    assert second.entries == 16 * 100
    [incident] = (found for found in second.scores.incidents if found.severity == "critical")
    assert incident.labels == {"instance": "web-2:9100"}
    assert incident.culprits[0] == 'node_network_receive_bytes_total{device="eth0"}'


def test_decompose_needs_no_options(days):
    assert mach_spark.decompose(days[0], (2, 2, 2)).shape == (4, 4, 400)


def test_another_host_label(days, tmp_path):
    found = mach_spark.detect(days[0], tmp_path / "by-job", host_label="job")
    assert found.model.shape[:2] == (1, 16)
    with pytest.raises(InputError, match="leave out `host_label`"):
        mach_spark.detect(days[1], tmp_path / "by-job", host_label="instance")
    with pytest.raises(InputError, match=r"no series has the label 'pod'.*instance, job"):
        mach_spark.detect(days[0], tmp_path / "by-pod", host_label="pod")


def test_answers_and_rows_in_one_folder_are_refused(days, tmp_path):
    (tmp_path / "rows.json").write_text('{"a": 1}\n{"a": 2}\n')
    with pytest.raises(InputError, match="mixes files"):
        mach_spark.decompose(tmp_path, (1, 1, 1))
