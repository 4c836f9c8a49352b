"""`detect` on a server: where each run starts and ends, paging, failures and secrets."""

import json
import shlex
import signal
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark.cli import main
from mach_spark.errors import EmptyInput, InputError, Unavailable
from tests.alerts.receiver import receiving
from tests.comparing import contents
from tests.fake_prometheus import (
    MINUTE,
    Reply,
    Series,
    answer,
    node_fleet,
    refusal,
    serving,
    this_minute,
)
from tests.processes import MACH_SPARK, started

pytestmark = pytest.mark.usefixtures("no_pauses")
START = 1_710_410_400
QUERY = '{job="node"}'
RECEIVED = 'node_network_receive_bytes_total{device="eth0"}'
SECRET = "s3cr3t-Zq8"


@pytest.fixture
def server():
    """A synthetic fleet, in which one host receives nothing from step 440 to 459."""
    fleet = node_fleet(600, START)
    received = fleet[2, "received"].values
    received[460:] -= received[459] - received[439]
    received[440:460] = received[439]
    with serving(fleet.values()) as running:
        running.now = at(400)
        yield running


@pytest.fixture
def watch(server, tmp_path):
    """Run `detect` when the server's clock is half a minute past a step."""

    def run(step, **options):
        server.now = at(step)
        options = {"query": QUERY, "since": "1d", "ranks": 2} | options
        return mach_spark.detect(server.url, tmp_path / "watch", **options)

    return run


def at(step):
    return START + MINUTE * step + 30


def steps_of(result):
    times = pd.DatetimeIndex(result.model.labels[2]).as_unit("s").asi8
    return ((times - START) // MINUTE).tolist()


def is_range(request):
    return request.path.endswith("query_range")


def test_each_run_goes_on_from_the_last_and_stays_short_of_the_newest_samples(watch, server):
    assert steps_of(watch(400)) == list(range(400))
    server.requests.clear()
    later = watch(450, query=None)
    assert steps_of(later) == list(range(450))
    assert (later.entries, later.late, later.warnings) == (16 * 50, 0, ())
    assert min(start for start, _ in server.ranges) == START + 400 * MINUTE
    [incident] = (found for found in later.scores.incidents if found.severity == "critical")
    assert (incident.hosts, incident.culprits[0]) == (("web-2:9100",), RECEIVED)
    assert steps_of(watch(470, delay="10m"))[-1] == 460


def test_a_run_before_the_next_step_changes_nothing(watch, tmp_path):
    watch(400)
    before = contents(tmp_path)
    again = watch(400)
    assert (again.repeated, again.warnings) == (True, ())
    assert contents(tmp_path) == before


def test_short_runs_give_the_scores_of_one(watch, server, tmp_path):
    for step in (400, 430, 431, 436, 445, 447, 480):
        assert watch(step, warm_up=300).warnings == ()
    mach_spark.detect(server.url, tmp_path / "one", query=QUERY, since="1d", warm_up=300)
    pieces, whole = (
        pd.read_parquet(tmp_path / name / "scores").sort_values(["time", "instance"])
        for name in ("watch", "one")
    )
    np.testing.assert_allclose(pieces.score, whole.score, rtol=1e-3)


def test_a_rollback_makes_the_next_run_read_again(watch, tmp_path):
    watch(400)
    watch(420)
    mach_spark.rollback(tmp_path / "watch")
    assert watch(430).entries == 16 * 30


def test_pages_keep_under_the_limits_of_points_and_samples(watch, server, tmp_path):
    whole = watch(400, since="30d")
    assert max(end - start for start, end in server.ranges) == 10_999 * MINUTE
    server.most_samples = 500
    paged = watch(400, overwrite=True)
    assert paged.model.fit.entries == whole.model.fit.entries
    assert paged.model.fit.norm == pytest.approx(whole.model.fit.norm)
    server.most_samples = 5
    with pytest.raises(InputError, match="too many samples"):
        watch(410)


@pytest.mark.parametrize(
    ("reply", "error", "message"),
    [
        (Reply(200, answer([], warnings=["store-1: down"])), Unavailable, "only a part.*store-1"),
        (Reply(200, answer([], isPartial=True)), Unavailable, "only a part"),
        (Reply(200, b'{"status": "success", "da'), Unavailable, "cut short"),
        (refusal(503, "query timed out"), Unavailable, "503.*timed out"),
        (refusal(400, "parse error"), InputError, "refuses the query .*: parse error"),
        (Reply(401, b"no"), InputError, "MACH_SPARK_PROMETHEUS_TOKEN"),
        (Reply(200, b"<html>Sign in</html>"), InputError, "no query API"),
        (Reply(200, {"status": "success", "data": {"resultType": "scalar"}}), InputError, "range"),
    ],
)
def test_a_failure_of_one_page_changes_nothing(watch, server, tmp_path, reply, error, message):
    watch(400)
    before = contents(tmp_path)
    oldest = str(START + 400 * MINUTE)
    server.interfere = lambda request: reply if request.fields.get("start") == oldest else None
    with pytest.raises(error, match=message):
        watch(450)
    assert contents(tmp_path) == before
    server.interfere = lambda _: None
    assert watch(450).entries == 16 * 50


def test_a_remark_on_the_query_is_only_a_note(watch, server):
    def remark(request):
        reply = server.reply(request)
        reply.body["warnings"] = ["PromQL info: metric might not be a counter"]
        return reply

    server.interfere = remark
    assert any("might not be a counter" in note for note in watch(400).notes)


def test_metadata_outweighs_a_name_and_is_remembered(watch, server):
    rising = MINUTE * np.arange(600.0)
    server.series += [
        Series({"__name__": name, "instance": "web-0:9100"}, START, rising)
        for name in ("faults", "queue_total")
    ]
    server.types = {"faults": "counter", "queue_total": "gauge"}
    watch(400)
    server.interfere = lambda request: None if is_range(request) else Reply(404)
    model = watch(420).model
    means = dict(zip(model.labels[1], model.layout.scaling.mean[0, :, 0], strict=True))
    assert means["faults"] == pytest.approx(1)
    assert means["queue_total"] == pytest.approx(rising[:420].mean())


def test_queries_name_the_series_that_have_lost_their_name(watch, server):
    server.series = [Series({"instance": "a"}, START, np.sin(np.arange(600)))]
    queries = ["rate(a_total[5m])", "b_total  / 2", f'up{{instance=~"{"x|" * 2000}"}} * 1']
    names = list(watch(400, query=queries).model.labels[1])
    assert names == ["(b_total / 2)", f"({queries[2]})", "rate(a_total[5m])"]
    assert {request.method for request in server.requests} == {"GET", "POST"}
    assert not any("lookback_delta" in request.fields for request in server.requests)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [("pod,zone", "pod"), ("queue,zone", "zone"), ("instance,pod", "instance")],
)
def test_another_label_stands_in_for_instance(watch, server, labels, expected):
    first, second = labels.split(",")
    server.series = [
        Series({first: f"a{n % 2}", second: f"b{n}"}, START, np.sin(n + np.arange(600)))
        for n in range(4)
    ]
    assert watch(400).chosen["host_label"] == expected
    assert watch(410).scores.per == (expected, "time")


def test_a_selector_asks_for_no_repeated_samples(watch, server):
    watch(400, query='node_load1{instance=~"web-[0-9]{1}.*"}')
    assert server.requests[-1].fields["lookback_delta"] == "60"


def test_series_that_are_all_constant_can_be_watched(watch, server):
    up = np.where(np.arange(600) < 420, 1.0, 0.0)
    server.series = [
        Series({"__name__": "up", "instance": name}, START, values)
        for name, values in {"a": np.ones(600), "b": up}.items()
    ]
    watch(400)
    assert watch(430).scores.incidents[0].reason.startswith("up down to 0")


def test_no_samples_at_all_are_an_error_on_a_first_run(watch, server, tmp_path):
    server.series = []
    with pytest.raises(EmptyInput, match="matches no series from 2024-03-13"):
        watch(400)
    assert not (tmp_path / "watch").exists()


def stop_all(server, first, stop, *, scraped):
    """Take out all samples at some steps. `up` goes on only if the hosts are `scraped`."""
    up = np.ones(600)
    up[first:stop] = 0 if scraped else np.nan
    for series in server.series:
        series.values[first:stop] = np.nan
    hosts = {series.labels["instance"] for series in server.series}
    targets = [Series({"__name__": "up", "instance": host}, START, up) for host in hosts]

    def answer_up(request):
        if request.fields.get("query") == "up":
            start, end = (int(request.fields[name]) for name in ("start", "end"))
            return Reply(200, answer(targets, np.arange(start, end + 1, MINUTE)))

    server.interfere = answer_up


def test_a_fleet_that_dies_as_a_whole_pages_once_until_all_are_back(watch, server, tmp_path):
    last_back = [series for series in server.series if series.labels["instance"] == "web-3:9100"]
    for series in last_back:
        series.values[405:435] = np.nan
    stop_all(server, 405, 422, scraped=True)
    with receiving() as hook:
        watch(400, webhook=hook.url)
        assert watch(408, webhook=hook.url).critical_count == 0
        for step in (412, 420, 424, 433):
            result = watch(step, webhook=hook.url, fail_on="critical")
            [incident] = result.scores.incidents
            assert result.failed
            assert (incident.status, incident.steps) == ("open", step - 405)
            assert incident.reason in (tmp_path / "watch/report.html").read_text()
        watch(439, webhook=hook.url)
        events = [(event["status"], event["labels"]["instance"]) for event in hook.take()]
    assert events == [("firing", "*"), ("resolved", "*")]


def test_a_fleet_that_has_died_within_a_window_pages_at_once(watch, server):
    stop_all(server, 405, 600, scraped=True)
    watch(400)
    [first] = watch(420).scores.incidents
    [second] = watch(425).scores.incidents
    assert (first.id, first.kind, len(first.hosts)) == (second.id, "silent", 4)


def test_one_reading_of_a_counter_does_not_hide_a_dead_fleet(watch, server):
    server.series = [series for series in server.series if "device" in series.labels]
    stray = server.series[0].values[415]
    stop_all(server, 400, 600, scraped=True)
    server.series[0].values[415] = stray
    watch(400)
    assert watch(430).critical_count == 1


@pytest.mark.parametrize("runs", [(420, 426, 438), (438,), (426, 427, 438)])
def test_an_outage_of_the_server_is_no_incident(watch, server, runs):
    for series in server.series[:4]:  # One host is scraped a little later than the others.
        series.values[425] = np.nan
    stop_all(server, 405, 425, scraped=False)
    watch(400)
    results = [watch(step) for step in runs]
    assert not any(result.critical_count for result in results)
    assert steps_of(results[-1])[-1] == 437
    if runs[0] < 425:
        assert results[0].warnings[0].startswith("nothing was watched from 2024-03-14 16:45:00")


def test_a_few_hosts_after_a_long_gap_are_not_taken_for_stray_rows(watch, server):
    for series in server.series[4:]:
        series.values[100:] = np.nan
    stop_all(server, 100, 550, scraped=False)
    watch(100)
    assert steps_of(watch(555))[-1] == 554


def test_past_steps_at_which_a_query_has_no_value_are_left_out_and_said(watch, server):
    def join(request):
        if is_range(request) and request.fields["query"] != "up":
            first, last = ((int(request.fields[end]) - START) // MINUTE for end in ("start", "end"))
            if first < 420 and last >= 410:
                return refusal(422, "many-to-many matching not allowed")

    watch(400)
    server.interfere = join
    with pytest.raises(InputError, match="many-to-many"):
        watch(415)
    result = watch(430)
    assert (steps_of(result)[-1], result.critical_count) == (429, 0)
    assert any(note.startswith("left out 10 steps from 2024-03-14 16:50") for note in result.notes)


def test_a_slow_query_gets_smaller_pages_and_metadata_may_fail(watch, server):
    def slow(request):
        if not is_range(request):
            return Reply(500)
        if int(request.fields["end"]) - int(request.fields["start"]) >= 4 * MINUTE:
            return refusal(503, "query timed out in expression evaluation")

    server.interfere = slow
    server.series = list(node_fleet(700, this_minute() - 600 * MINUTE).values())
    assert watch(400, since="1h", overwrite=True).model.shape[2] in (60, 61)


def test_series_that_are_all_zero_get_the_way_out(watch, server):
    server.series = [Series({"__name__": "errors_total", "instance": "a"}, START, np.ones(600))]
    with pytest.raises(EmptyInput, match='add one, as in query="up"'):
        watch(400)


def test_a_mistyped_url_does_not_show_its_password(tmp_path, capsys):
    assert main(["detect", f"ann:{SECRET}@localhost:9090", "--output", str(tmp_path)]) == 2
    assert "ann:***@localhost" in capsys.readouterr().err


def test_no_secret_is_stored_or_printed(server, tmp_path, capsys, monkeypatch):
    url = server.url.replace("//", f"//ann:{SECRET}@")
    command = ["detect", url, "--query", QUERY, "--output", str(tmp_path), "--verbose"]
    server.now = at(450)
    assert main([*command, "--textfile", str(tmp_path / "a.prom")]) == 0
    assert server.requests[-1].headers["Authorization"].startswith("Basic ")
    server.interfere = lambda request: Reply(500, request.headers["Authorization"].encode())
    assert main([*command, "--json"]) == 1
    assert main(["decompose", url, "--output", str(tmp_path / "model2")]) == 2
    stored = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    everything = b"".join([*stored, "".join(capsys.readouterr()).encode()])
    assert server.url.encode() in everything
    for secret in (SECRET, server.requests[-1].headers["Authorization"].split()[1]):
        assert secret.encode() not in everything


def test_the_report_s_command_explains_an_incident_from_the_server(watch, server, tmp_path, capsys):
    watch(400)
    watch(480)
    page = unescape((tmp_path / "watch/report.html").read_text())
    command = page[page.index("mach-spark explain") :].partition("<")[0]
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["series"][0]
    assert first["labels"] == {"instance": "web-2:9100", "metric": RECEIVED}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": None}, "name what to read"),
        ({"query": " "}, "takes PromQL"),
        ({"since": "soon"}, "not a duration"),
        ({"time_bucket": "1mo"}, "fixed interval"),
        ({"modes": "instance,time"}, "leave out `modes`"),
        ({"every": "5m", "fail_on": "critical"}, "leave out `every`"),
        ({"every": "5m", "query": None}, "name what to read"),
    ],
)
def test_wrong_options_are_refused(watch, options, message):
    with pytest.raises(InputError, match=message):
        watch(400, **options)


def test_wrong_options_of_a_later_run_are_said_at_once(watch, server):
    watch(400)
    with pytest.raises(InputError, match="leave out `time_bucket`"):
        watch(401, time_bucket="5m")
    server.series = []
    assert "the query node_lod1 matches no series" in watch(402, query="node_lod1").notes[0]


def test_explain_takes_times_before_now():
    fleet = node_fleet(200, this_minute() - 199 * MINUTE)
    fleet[1, "load"].values[-12:] += 5
    with serving(fleet.values()) as server:
        found = mach_spark.explain(server.url, query=QUERY, start="10m", end="now", since="3h")
    assert found.series.loc[0, ["instance", "metric"]].tolist() == ["web-1:9100", "node_load1"]


def test_an_outage_soon_after_another_has_its_own_length(watch, server):
    up = np.ones(600)
    up[405:412] = 0
    up[429:] = 0
    server.series = [
        Series({"__name__": "up", "instance": name}, START, values)
        for name, values in {"a": np.ones(600), "b": up}.items()
    ]
    watch(400)
    watch(425)
    [incident] = (found for found in watch(436).scores.incidents if found.status == "open")
    assert "down to 0 for 7 min" in incident.reason


def test_a_rollback_does_not_page_again_for_what_has_resolved(watch, tmp_path):
    with receiving() as hook:
        for step in (400, 450, 480):
            watch(step, webhook=hook.url)
        assert [event["status"] for event in hook.take()] == ["firing", "resolved"]
        mach_spark.rollback(tmp_path / "watch")
        watch(481, webhook=hook.url)
        assert hook.take() == []


def test_a_query_needs_a_server(tmp_path):
    with pytest.raises(InputError, match="`query` is for a server"):
        mach_spark.detect("localhost:9090", tmp_path, query="up")


def test_every_goes_on_through_failures_and_ends_on_a_signal(tmp_path):
    start = this_minute() - 600 * MINUTE
    with serving(node_fleet(600, start).values()) as server:
        server.now = start + 400 * MINUTE
        partial = Reply(200, answer([], warnings=["store-1: down"]))
        server.interfere = lambda _: partial
        command = [*MACH_SPARK, "detect", server.url, "--query", QUERY, "--output", tmp_path]
        command += ["--every", "50ms", "--overwrite", "--json", "--quiet"]
        with started(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert "store-1: down" in process.stderr.readline()
            server.interfere = lambda _: None
            runs = map(json.loads, process.stdout)
            first = next(runs)
            server.now += 20 * MINUTE
            second = next(run for run in runs if not run["repeated"])
            process.send_signal(signal.SIGTERM)
            process.communicate()
    assert process.returncode == 0
    assert (second["shape"][2], second["warm_up"]) == (first["shape"][2] + 20, 0)
