"""Which events come of which windows, as a webhook sees them."""

import itertools
import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

from mach_spark import Incident, InputError, detect, mute, rollback
from mach_spark.alerts.base import alert_labels
from mach_spark.alerts.notifier import Delivery, Notifier
from mach_spark.cli import main
from mach_spark.monitor.places import Places
from mach_spark.options.alerts import AlertOptions
from mach_spark.storage.locate import locate
from tests.alerts.faults import HOSTILE, NOW, closing, opening, passing, window
from tests.comparing import contents
from tests.monitor.watching import DAY, killed_at, raised, steps, time_of
from tests.support import ROOT

FIRST = {"ranks": 2, "warm_up": 2 * DAY}


def deliver(directory, succeeded=True, **options):
    places = Places.of_detect(locate(directory))
    return Notifier(AlertOptions(**options)).deliver(places, succeeded=succeeded)


def test_an_incident_fires_once_and_resolves(watch, hook):
    [incident] = detect(opening(), watch, webhook=hook.url).scores.incidents
    [event] = hook.take()
    labels = {"alertname": "MachSparkIncident", "severity": "critical", "incident": incident.id}
    assert (event["status"], event["labels"]) == ("firing", labels | {"host": "h1"})
    assert event["annotations"]["reason"] == event["incident"]["reason"] == incident.reason
    assert (event["annotations"]["hosts"], event["annotations"]["series"]) == ("h1", "cpu")
    assert detect(opening(), watch, webhook=hook.url).repeated
    assert hook.take() == []
    detect(closing(), watch, webhook=hook.url)
    [last] = hook.take()
    assert (last["status"], last["labels"]) == ("resolved", event["labels"])
    assert last["event"] != event["event"]
    for repeated in opening(), closing():
        detect(repeated, watch, webhook=hook.url)
    assert hook.take() == []


def test_an_incident_inside_a_window_is_told_once(watch, hook):
    for _ in range(2):
        detect(passing(), watch, webhook=hook.url)
    rollback(watch)
    assert deliver(watch, webhook=hook.url) == Delivery()
    detect(passing(), watch, webhook=hook.url)
    assert hook.events() == [("h2", "firing"), ("h2", "closed")]


@pytest.mark.parametrize("named", ["in the first run", "later"])
def test_history_pages_only_for_what_is_open(named, hook, tmp_path):
    table = pd.concat([steps(0, NOW), opening(h2=(4, 14))])
    if named == "later":
        detect(table, tmp_path, **FIRST)
    assert detect(table, tmp_path, webhook=hook.url, **FIRST).critical_count == 2
    assert hook.events() == [("h1", "firing")]


def test_a_refused_event_holds_up_no_other(watch, hook):
    hook.refused = '"h1"'
    assert detect(opening(), watch, webhook=hook.url).undelivered == 1
    detect(window(DAY, 2 * DAY, h3=(DAY + 20, DAY + 30)), watch, webhook=hook.url)
    assert hook.events() == [("h3", "firing"), ("h3", "closed")]


def test_a_destination_that_was_down_gets_what_it_missed_though_that_has_expired(watch, hook):
    hook.status = 503
    assert detect(opening(), watch, webhook=hook.url).undelivered == 1
    assert detect(closing(), watch, webhook=hook.url).undelivered == 2
    result = detect(window(2 * DAY, 4 * DAY), watch, webhook=hook.url, keep=DAY)
    assert "2 events could not be delivered" in result.warnings[0]
    assert "h1" not in set(pd.read_parquet(watch / "incidents.parquet").host)
    hook.status = 200
    assert deliver(watch, succeeded=False, webhook=hook.url) == Delivery()
    assert hook.events() == [("h1", "firing"), ("h1", "closed")]


def test_a_kill_at_any_write_loses_no_event(history, hook, tmp_path):
    table = opening(h2=(4, 14))
    for write in itertools.count():
        directory = shutil.copytree(history, tmp_path / str(write))
        with killed_at(write, swaps=False) as refused:
            detect(table, directory, webhook=hook.url)
        detect(table, directory, webhook=hook.url)
        hook.bodies = list({event["event"]: event for event in hook.take()}.values())
        assert sorted(hook.events()) == [("h1", "firing"), ("h2", "closed"), ("h2", "firing")]
        if not refused:
            break
    assert write > 20


def test_a_warning_that_turns_critical_leaves_no_stale_alert(watch, hook):
    table = window(0, DAY + 10)
    trough = (table.host == "h1") & (table.time >= time_of(NOW + 30))
    table.loc[trough, "cpu"] += 12
    table = raised(table, "h1", NOW + 44, NOW + DAY + 10)
    cut = time_of(NOW + 44)
    detect(table[table.time < cut], watch, webhook=hook.url)
    detect(table[table.time >= cut], watch, webhook=hook.url)
    events = hook.take()
    assert [(event["labels"]["severity"], event["resolution"]) for event in events] == [
        ("warning", None),
        ("warning", "regraded"),
        ("critical", None),
    ]
    assert len({event["labels"]["incident"] for event in events}) == 1


def test_labels_stay_when_the_worst_host_changes(watch, hook):
    first = raised(opening(h2=(DAY - 10, DAY)), "h1", NOW + DAY - 10, NOW + DAY, by=100)
    [before] = detect(first, watch, webhook=hook.url).scores.incidents
    later = raised(window(DAY, 2 * DAY), "h2", NOW + DAY, NOW + DAY + 8, by=4000)
    [after] = detect(later, watch, webhook=hook.url).scores.incidents
    assert (before.labels, after.labels) == ({"host": "h1"}, {"host": "h2"})
    assert hook.events() == [("h1", "firing"), ("h1", "closed")]


def test_an_incident_that_reopens_fires_again(watch, hook):
    detect(opening(), watch, webhook=hook.url)
    detect(closing(), watch, webhook=hook.url)
    rollback(watch)
    deliver(watch, webhook=hook.url)
    assert len(hook.bodies) == 2  # The same window may well come again.
    detect(window(DAY, DAY + 20, h1=(DAY, DAY + 20)), watch, webhook=hook.url)
    assert len({event["event"] for event in hook.bodies}) == 3
    assert hook.events() == [("h1", "firing"), ("h1", "closed"), ("h1", "firing")]


def test_a_late_window_resolves_nothing(watch, hook):
    detect(window(DAY, 2 * DAY, h1=(2 * DAY - 10, 2 * DAY)), watch, webhook=hook.url)
    detect(window(0, DAY), watch, webhook=hook.url)
    assert hook.events() == [("h1", "firing")]


@pytest.mark.parametrize("resolution", ["new normal", "muted", "rolled back"])
def test_other_ways_to_resolve(resolution, watch, hook):
    detect(opening(), watch, webhook=hook.url)
    if resolution == "new normal":
        detect(window(DAY, 4 * DAY, h1=(DAY, 4 * DAY)), watch)
    elif resolution == "muted":
        mute(watch, "host=h1")
    else:
        rollback(watch)
    deliver(watch, webhook=hook.url)
    assert hook.events() == [("h1", "firing"), ("h1", resolution)]


def test_what_was_rolled_back_before_anyone_knew_is_still_news(watch, hook):
    hook.status = 503
    detect(passing(), watch, webhook=hook.url)
    rollback(watch)
    hook.status = 200
    detect(passing(), watch, webhook=hook.url)
    assert hook.events() == [("h2", "firing"), ("h2", "closed")]


@pytest.mark.parametrize("status", [400, 404, 503])
@pytest.mark.parametrize(("flags", "expected"), [([], 1), (["--fail-on", "critical"], 3)])
def test_a_failure_stops_nothing_else_and_shows_no_secret(
    status, flags, expected, watch, hook, manager, tmp_path, capsys
):
    opening().to_parquet(tmp_path / "day.parquet")
    hook.status = status
    secret = hook.url.replace("//", "//me:s3cret@") + "/s3cret?key=s3cret"
    command = ["detect", str(tmp_path / "day.parquet"), "--output", str(watch), "--verbose"]
    command += ["--webhook", secret, "--alertmanager", manager.url, *flags]
    assert main([*command, "--json"]) == expected
    printed = capsys.readouterr()
    record = json.loads(printed.out)
    assert (record["undelivered"], record["critical_count"]) == (1, 1)
    assert f"webhook at {hook.url} answered {status}" in record["warnings"][0]
    assert len(manager.take()) == 1
    assert hook.requests[0][0] == "/s3cret?key=s3cret"
    assert "s3cret" not in printed.out + printed.err
    assert not [name for name, data in contents(watch).items() if b"s3cret" in data]
    assert main(command) == expected
    assert capsys.readouterr().out.startswith("Warning: 1 event could not be delivered")


def test_a_suggested_command_shows_no_url(hook, tmp_path, capsys):
    table = steps(0, NOW)
    table.assign(seen=table.time + pd.Timedelta("1h")).rename(columns={"time": "sent"}).to_parquet(
        tmp_path / "rows.parquet"
    )
    command = ["detect", str(tmp_path / "rows.parquet"), "--output", str(tmp_path / "watch")]
    assert main([*command, "--webhook", f"{hook.url}/s3cret"]) == 2
    assert "--webhook URL" in capsys.readouterr().err


def test_fail_on_follows_the_window_or_else_what_is_open(watch):
    assert not detect(window(-1, 2), watch, fail_on="warning").failed
    table = window(2, DAY, h1=(DAY - 10, DAY))
    assert detect(table, watch, fail_on="critical").failed
    assert detect(table, watch, fail_on="warning").failed
    late = detect(table.head(50), watch, fail_on="critical")
    assert (late.scores, late.failed) == (None, True)
    assert not detect(table, watch).failed
    mute(watch, "host=h1")
    assert not detect(table, watch, fail_on="critical").failed
    assert not detect(table.head(50), watch, fail_on="critical").failed


def test_only_fail_on_warning_fails_for_a_warning():
    incidents = [Incident({}, None, None, 1, 3.0, (), severity="warning")]
    levels = ("critical", "warning")
    assert [Notifier(AlertOptions(fail_on=name)).fails(incidents) for name in levels] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alertmanager": "localhost:9093"}, "`alertmanager` takes a URL"),
        ({"webhook": ""}, "`webhook` takes a URL"),
        ({"fail_on": "info"}, "is critical or warning"),
        ({"textfile": "metrics.txt"}, "ends in .prom"),
        ({"textfile": "file/metrics.prom"}, "is not a directory"),
        ({"textfile": "folder.prom"}, "is a directory"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    (tmp_path / "folder.prom").mkdir()
    with pytest.raises(InputError, match=message):
        detect("absent.csv", "watch", **options)
    assert not (tmp_path / "watch").exists()


def test_a_damaged_ledger_stops_neither_the_window_nor_the_other_destination(watch, hook, manager):
    detect(window(0, 4), watch, alertmanager=manager.url)
    (watch / "_alerts/alertmanager/ledger.json").write_text("{")
    table = window(4, DAY, h1=(DAY - 10, DAY))
    result = detect(table, watch, alertmanager=manager.url, webhook=hook.url)
    assert (result.undelivered, result.critical_count) == (1, 1)
    assert "delete it" in result.warnings[0]
    assert hook.events() == [("h1", "firing")]


def test_label_names_are_valid_and_distinct():
    modes = ["severity", "k8s.pod", "k8s-pod", "__name__", "1st", "größe", "主机"]
    incident = Incident(dict.fromkeys(modes, HOSTILE), None, None, 1, 3.0, (), id="1")
    names = ["severity_label", "k8s_pod", "k8s_pod_label", "name", "_1st", "groe", "host"]
    fixed = {"alertname": "MachSparkIncident", "severity": "info", "incident": "1"}
    assert alert_labels(incident) == fixed | dict.fromkeys(names, HOSTILE)
    assert alert_labels(replace(incident, labels={"host": "\udc80"}))["host"] == "\\udc80"


def test_the_first_formats_of_ledgers_and_mutes_are_read(watch, hook):
    detect(opening(h2=(4, 14), h3=(20, DAY)), watch)
    shutil.copytree(ROOT / "tests/fixtures/alerts-1", watch, dirs_exist_ok=True)
    [stored] = mute(watch, list=True)
    assert (stored.match, stored.until) == ({"host": ("h3",)}, "2025-03-09 00:00:00")
    assert deliver(watch, webhook=hook.url) == Delivery()
    assert sorted(hook.events()) == [
        ("h1", "firing"),
        ("h2", "closed"),
        ("h2", "firing"),
        ("h3", "muted"),
    ]
