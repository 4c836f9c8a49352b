"""Reading from a server: where each run starts and ends, paging, failures and options."""

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark.errors import EmptyInput, InputError, Unavailable
from tests.comparing import contents
from tests.fake_prometheus import (
    MINUTE,
    Reply,
    Series,
    answer,
    node_fleet,
    refusal,
    this_minute,
)
from tests.readers.prometheus.steps import QUERY, RECEIVED, START, is_range, steps_of

pytestmark = pytest.mark.usefixtures("no_pauses")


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


def test_a_query_needs_a_server(tmp_path):
    with pytest.raises(InputError, match="`query` is for a server"):
        mach_spark.detect("localhost:9090", tmp_path, query="up")
