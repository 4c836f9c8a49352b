"""Steps at which a server has no samples: a dead fleet, an outage of its own, a failed join."""

import numpy as np
import pytest

from mach_spark.errors import InputError
from tests.alerts.receiver import receiving
from tests.fake_prometheus import (
    MINUTE,
    Reply,
    Series,
    answer,
    refusal,
)
from tests.readers.prometheus.steps import START, is_range, steps_of

pytestmark = pytest.mark.usefixtures("no_pauses")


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
