"""Which incidents a mute covers, and the command that keeps them."""

import json
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from mach_spark import InputError, detect, mute, rollback, stream
from mach_spark.cli import main
from tests.alerts.faults import NOW, closing, opening, passing, window
from tests.monitor.watching import DAY, HOSTS, START, STEP, raised, steps, time_of

FIRST = {"ranks": 2, "warm_up": 2 * DAY}
CPU = 'node_cpu_seconds_total{cpu="0",mode="a/b[1]"}'


def marks(directory):
    table = pd.read_parquet(directory / "incidents.parquet").query("severity == 'critical'")
    return dict(zip(table.host, table.muted, strict=True))


def long(table):
    return table.melt(["host", "time"], var_name="metric")


def test_a_muted_incident_is_recorded_and_pages_nobody(watch, hook):
    mute(watch, {"host": "h[12]"})
    result = detect(opening(h2=(4, 14), h3=(20, DAY)), watch, webhook=hook.url)
    assert (result.incident_count, result.critical_count) == (3, 1)
    assert marks(watch) == {"h1": True, "h2": True, "h3": False}
    assert hook.events() == [("h3", "firing")]


def test_removing_a_mute_pages_only_for_what_is_open(watch, hook):
    added = mute(watch, ["host=h1", "host=h2"])
    detect(opening(h2=(4, 14)), watch, webhook=hook.url)
    assert mute(watch, remove=added.id) == added
    assert marks(watch) == {"h1": False, "h2": True}
    assert detect(opening(h2=(4, 14)), watch, webhook=hook.url).critical_count == 1
    assert hook.events() == [("h1", "firing")]


def test_a_new_mute_marks_the_past_only_if_it_says_from_when(watch):
    detect(passing(), watch)
    detect(window(DAY, 2 * DAY), watch)
    mute(watch, "host=h2")
    assert marks(watch) == {"h2": False}
    mute(watch, "host=h2", from_=time_of(NOW))
    assert marks(watch) == {"h2": True}


def test_mutes_outlive_a_rollback(watch):
    detect(opening(), watch)
    detect(closing(), watch)
    added = mute(watch, "host=h1")
    rollback(watch)
    assert (mute(watch, list=True), marks(watch)) == ([added], {"h1": True})


@pytest.mark.parametrize(
    ("mutes", "muted"),
    [
        (["host=h1"], False),
        (["host=h1", "host=h2"], True),
        ([["host=h?", "metric=cpu"]], True),
        ([["host=h?", "metric=mem"]], False),
    ],
)
def test_every_host_must_be_covered(mutes, muted, watch):
    for match in mutes:
        mute(watch, match)
    [incident] = detect(opening(h2=(DAY - 10, DAY)), watch).scores.incidents
    assert (sorted(incident.hosts), incident.muted) == (["h1", "h2"], muted)


@pytest.mark.parametrize("added", ["before", "after"])
def test_a_noisy_series_hides_no_fault_that_joins_its_incident(added, watch, hook):
    table = raised(window(0, 2 * DAY), "h1", NOW + DAY + 10, NOW + DAY + 22)
    table.loc[(table.host == "h1") & (table.time >= time_of(NOW + 5)), "mem"] += 400
    cut = time_of(NOW + DAY)
    if added == "before":
        mute(watch, "metric=mem")
    detect(table[table.time < cut], watch)
    assert marks(watch) == {"h1": added == "before"}
    result = detect(table[table.time >= cut], watch)
    if added == "after":
        mute(watch, "metric=mem")
    else:
        assert [note for note in result.notes if "also has cpu to blame" in note]
    assert result.scores.incidents[0].culprits == ("mem",)
    detect(table, watch, webhook=hook.url)
    assert [event["annotations"]["series"] for event in hook.take()] == ["mem, cpu"]


@pytest.mark.parametrize(("match", "muted"), [("metric=cpu", False), ("host=h7", True)])
def test_a_silent_host_needs_a_mute_of_all_its_series(match, muted, watch):
    mute(watch, match)
    [incident] = detect(window(0, DAY, HOSTS[:-1]), watch).scores.incidents
    assert (incident.kind, incident.muted) == ("silent", muted)


def test_an_incident_that_outlasts_its_mute_pages(watch, hook):
    mute(watch, "host=h1", until=time_of(NOW + DAY + 1))
    assert detect(opening(), watch, webhook=hook.url).critical_count == 0
    assert detect(closing(), watch, webhook=hook.url).critical_count == 1
    assert hook.events() == [("h1", "firing"), ("h1", "closed")]


@pytest.mark.parametrize(("minutes", "muted"), [(0, True), (29, True), (30, False)])
def test_an_incident_must_begin_in_the_bucket_of_from_or_later(minutes, muted, watch):
    [incident] = detect(opening(), watch).scores.incidents
    mute(watch, "host=h1", from_=incident.start_time + timedelta(minutes=minutes))
    assert marks(watch) == {"h1": muted}


@pytest.mark.parametrize("pattern", [CPU, 'node_cpu*{cpu="0",*[1]"}'])
def test_series_names_of_prometheus(pattern, tmp_path):
    table = long(pd.concat([steps(0, NOW), opening()]).rename(columns={"cpu": CPU}))
    table = table.rename(columns={"host": "instance"})
    detect(table, tmp_path, modes="instance,metric,time", counters=None, **FIRST)
    added = mute(tmp_path, ["host=h1", f"metric={pattern}"])
    assert (added.match, added.notes) == ({"instance": ("h1",), "metric": (pattern,)}, ())
    assert pd.read_parquet(tmp_path / "incidents.parquet").muted[0]


@pytest.mark.parametrize(("match", "muted"), [("disk=/var/log", True), ("disk=/var", False)])
def test_labels_with_slashes_in_several_modes(match, muted, tmp_path):
    faulty = long(pd.concat([steps(0, NOW), opening()])).assign(disk="/var/log")
    others = {f"g{number}": host for number, host in enumerate(HOSTS)}  # for other noise
    quiet = long(steps(0, NOW + DAY, others)).replace({"host": others}).assign(disk="/var")
    table = pd.concat([faulty, quiet])
    detect(table, tmp_path, modes="host,disk,metric,time", **FIRST)
    mute(tmp_path, [match, "metric=cpu"])
    assert marks(tmp_path) == {"h1": muted}


def test_times_are_the_data_s(watch, tmp_path):
    until = datetime.fromisoformat(mute(watch, "host=h1", until="2h").until).replace(tzinfo=UTC)
    assert timedelta(hours=1) < until - datetime.now(UTC) <= timedelta(hours=2)
    assert mute(watch, "host=h1", until="2025-07-01T12:00+02:00").until == "2025-07-01 10:00:00"
    table = steps(0, NOW)
    detect(table, tmp_path / "zoned", time_zone="Europe/Berlin", **FIRST)
    added = mute(tmp_path / "zoned", "host=h1", until="2025-07-01 12:00")
    assert added.until == "2025-07-01 12:00:00+02:00"
    table = pd.concat([table, raised(opening(), "h1", NOW + DAY - 10, NOW + DAY, by=400)])
    detect(table.assign(time=(table.time - START) // STEP), tmp_path / "steps", **FIRST)
    mute(tmp_path / "steps", "host=h1", from_=90, until="1000")
    assert marks(tmp_path / "steps") == {"h1": True}
    with pytest.raises(InputError, match="counts steps"):
        mute(tmp_path / "steps", "host=h1", until="2h")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give one of"),
        ({"match": "host=a", "list": True}, "give one of"),
        ({"list": True, "until": "2h"}, "describe a new mute"),
        ({"match": "web-*"}, "MODE=PATTERN"),
        ({"match": {}}, "MODE=PATTERN"),
        ({"match": "rack=1"}, "no mode 'rack'; the modes are host, metric, time"),
        ({"match": "time=2025*"}, "is the time"),
        ({"match": "host=a", "until": "soon"}, "takes a time"),
        ({"match": "host=a", "from_": "2h", "until": "1h"}, "is before"),
        ({"remove": "1234"}, "has no mute '1234'"),
    ],
)
def test_bad_input(options, message, watch):
    with pytest.raises(InputError, match=message):
        mute(watch, **options)
    assert mute(watch, list=True) == []


def test_directories_that_cannot_be_muted_so(tmp_path):
    with pytest.raises(InputError, match="has no window yet"):
        mute(tmp_path / "absent", "host=a")
    detect(steps(0, NOW), tmp_path, per="host,metric,time", **FIRST)
    with pytest.raises(InputError, match="could hide others"):
        mute(tmp_path, "metric=cpu")


def test_the_command(watch, capsys):
    command = ["mute", str(watch)]
    flags = ["--match", "host=web-*", "--match", "metric=cpu", "--note", "new disks"]
    assert main([*command, *flags, "--from", "2025-03-01", "--until", "2025-03-02"]) == 0
    printed = capsys.readouterr().out
    assert "Note: web-* matches no host so far" in printed
    assert "Note: the data is past 2025-03-02 00:00:00" in printed
    assert main([*command, "--list", "--json"]) == 0
    [record] = json.loads(capsys.readouterr().out)["mutes"]
    assert record["match"] == {"host": ["web-*"], "metric": ["cpu"]}
    assert main([*command, "--remove", record["id"]]) == 0
    assert "until 2025-03-02 00:00:00: new disks" in capsys.readouterr().out
    assert main([*command, "--list"]) == 0
    assert capsys.readouterr().out == f"{watch} has 0 mutes\n"


@pytest.mark.spark
@pytest.mark.usefixtures("spark")
def test_a_stream_marks_its_incidents(watch, tmp_path):
    (tmp_path / "in").mkdir()
    places = {"model": watch / "model", "checkpoint": tmp_path / "state", "engine": "local"}
    counts = []
    for name, table in ("a", opening()), ("b", closing()):
        table.to_parquet(tmp_path / f"in/{name}.parquet")
        counts.append(stream(tmp_path / "in", once=True, **places).scores.critical_count)
        mute(tmp_path / "state", "host=h1")
    assert counts == [1, 0]
