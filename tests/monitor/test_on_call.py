"""What a person on call receives, on small synthetic fleets with a daily wave and noise of 1."""

import json

import numpy as np
import pandas as pd
import pytest

from mach_spark import detect
from mach_spark.cli import main
from mach_spark.report import page

DAY = 288
START = pd.Timestamp("2024-04-15")
METRICS = ["cpu", "mem", "net"]


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    """Drawing takes most of a run's time, and has tests of its own."""
    monkeypatch.setattr(page, "render", lambda *_: "")


def time_of(step, minutes=5):
    return START + pd.Timedelta(minutes=minutes) * step


def waves(days, hosts=10, seed=0):
    """Return (steps, hosts, metrics). Every series has a level and an amplitude of its own."""
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * np.arange(int(days * DAY))[:, None, None] / DAY + np.arange(3)
    levels, amplitudes = random.uniform([[[45]], [[5]]], [[[55]], [[10]]], (2, hosts, 3))
    return levels + amplitudes * np.sin(angles) + random.normal(size=(len(angles), hosts, 3))


def table(values, name_of=lambda host, step: f"web-{host}", metrics=METRICS, minutes=5):
    """Return a wide table, without the rows that are all NaN."""
    steps, hosts = np.nonzero(~np.isnan(values).all(axis=2))
    names = [name_of(host, step) for host, step in zip(hosts, steps, strict=True)]
    rows = pd.DataFrame(values[steps, hosts], columns=metrics)
    return rows.assign(time=time_of(steps, minutes), host=names)


def daily(rows, directory, first_days=2):
    """Run `detect` on the first days, and then day by day. Return all incidents, worst first."""
    days = (rows.time - START).dt.days
    detect(rows[days < first_days], directory, warm_up=f"{first_days}d", ranks=2)
    for _, window in rows[days >= first_days].groupby(days):
        detect(window, directory)
    return pd.read_parquet(directory / "incidents.parquet")


def at_once(rows, directory, warm_up="2d"):
    detect(rows, directory, warm_up=warm_up, ranks=2)
    return pd.read_parquet(directory / "incidents.parquet")


def critical(incidents):
    return incidents[incidents.severity == "critical"]


def covers(incidents, host, step):
    """Return the incidents of a host that are under way at a step."""
    during = (incidents.start_time <= time_of(step)) & (incidents.end_time >= time_of(step))
    return incidents[during & np.array([host in hosts for hosts in incidents.hosts], bool)]


def test_outages_are_critical_and_say_why(tmp_path):
    values = waves(4)
    values[600:624, 1, 2] = 0
    values[700:724, 2, 0] = 100
    values[800:824, 3] = np.nan
    values[900:912, 4, 1] += 8
    values[1000, 5, 1] += 30
    found = daily(table(values), tmp_path)
    assert list(found.severity) == ["critical"] * 3 + ["warning", "info"]
    assert found.kind[0] == "silent"
    found = found.set_index("host").sort_index()
    assert list(found.kind) == ["change", "change", "silent", "change", "change"]
    assert list(found.start_time) == list(time_of(np.array([600, 700, 800, 900, 1000])))
    assert found.reason["web-1"].startswith("net down to 0 for 2 h; never stayed below 4")
    assert found.reason["web-2"].startswith("cpu up to 100 for 2 h; never stayed above ")
    assert found.reason["web-3"] == "no data for 2 h"
    assert found.reason["web-5"].startswith(f"mem up to {values[1000, 5, 1]:.3g} for 5 min; exp")


@pytest.mark.parametrize("level", [0, 100, np.nan])
def test_an_outage_is_no_precedent_for_the_next(tmp_path, level):
    values = waves(6)
    starts = [620, 1000, 1300, 1650]
    for start in starts:
        values[start : start + 24, 1, slice(None) if np.isnan(level) else 0] = level
    assert sorted(critical(at_once(table(values), tmp_path)).first_step) == starts


def test_a_level_that_the_history_held_is_not_critical(tmp_path):
    values = waves(4)
    values[100:124, 1, 0] = values[1000:1024, 1, 0] = 100
    assert list(at_once(table(values), tmp_path).severity) == ["warning"]


def test_ids_and_incidents_do_not_depend_on_the_windows(tmp_path):
    values = waves(3)
    values[600:640, [1, 2], 2] = 0
    values[610:700, 5] = np.nan
    values[660:662, 7, 0] += 20
    rows = table(values)
    whole = at_once(rows, tmp_path / "whole")
    assert len(whole) == 3
    listed = set()
    edges = [0, 577, 601, 604, 612, 617, 641, 661, 700, 3 * DAY]
    for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        window = rows[rows.time.between(time_of(start), time_of(stop), "left")]
        result = detect(window, tmp_path / "cut", warm_up="2d", ranks=2)
        listed |= {incident.id for incident in result.scores.all_incidents}
    cut = pd.read_parquet(tmp_path / "cut" / "incidents.parquet")
    pd.testing.assert_frame_equal(cut, whole, rtol=1e-4)
    assert listed == set(whole.id)


def test_the_command_gives_the_new_keys(tmp_path, capsys):
    values = waves(3)
    values[700:724, 1, 2] = 0
    table(values).to_parquet(tmp_path / "fleet.parquet")
    command = ["detect", str(tmp_path / "fleet.parquet"), "--output", str(tmp_path / "out")]
    assert main([*command, "--warm-up", "2d", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    [incident] = record["scores"]["incidents"]
    assert (record["critical_count"], record["scores"]["critical_count"]) == (1, 1)
    assert (incident["severity"], incident["kind"]) == ("critical", "change")
    assert pd.Timestamp(incident["start_time"]) == time_of(700).tz_localize("UTC")
    assert incident["id"] == pd.read_parquet(tmp_path / "out" / "incidents.parquet").id[0]


@pytest.mark.parametrize("fall", [1, 120, 400])
def test_a_disk_that_fills_among_510_series_is_critical_and_stays_open(tmp_path, fall):
    random = np.random.default_rng(0)
    values = random.normal(size=(1400, 1, 510))
    values[..., :100] = np.exp(2 * values[..., :100])  # bursty
    values[..., 100:200] = random.random(100)  # constant
    values[..., 200:] += 50
    values[:, 0, -1] = 74e9 - np.cumsum(random.exponential(4096, 1400))
    values[800:, 0, -1] *= np.clip(1 - np.arange(1, 601) / fall, 0, 1)
    metrics = [*(f"series_{number}" for number in range(509)), "disk_free"]
    pages = critical(daily(table(values, metrics=metrics), tmp_path))
    assert {names[0] for names in pages.culprits} == {"disk_free"}
    assert len(pages) <= 1 + fall // 200
    [incident] = pages[pages.status == "open"].itertuples()
    assert incident.reason.startswith("disk_free down to 0 for ")


def test_a_series_that_stays_at_zero_hides_no_later_fault_of_its_host(tmp_path):
    values = waves(5)
    values[600:, 1, 2] = 0
    values[1100:1124, 1, 0] = 100
    found = daily(table(values), tmp_path).sort_values("start")
    assert list(found.status) == ["open", "closed"]
    assert [names[0] for names in critical(found).culprits] == ["net", "cpu"]


@pytest.mark.parametrize("level", [0, np.nan])
def test_an_outage_is_open_for_five_days_and_then_the_new_normal(tmp_path, level):
    values = waves(9, hosts=4)
    values[600:, 1, slice(None) if np.isnan(level) else 0] = level
    [incident] = at_once(table(values), tmp_path).itertuples()
    assert (incident.status, incident.steps) == ("new normal", 5 * DAY)


def test_a_warm_station_is_the_worst_beside_rain(tmp_path):
    random = np.random.default_rng(0)
    hours = np.arange(1500)
    weather = np.cumsum(random.normal(size=(1500, 1, 9)), axis=0) / 4
    values = weather + 4 * np.sin(2 * np.pi * hours / 24)[:, None, None]
    values = values + random.normal(size=(1500, 3, 9)) + 20
    values[..., 8] = random.exponential(3, (1500, 3)) * (random.random((1500, 3)) < 0.05)
    values[1000:1006, 1, 0] += 60
    metrics = ["temperature", *"abcdefg", "rain"]
    worst = at_once(table(values, metrics=metrics, minutes=60), tmp_path, "14d").iloc[0]
    assert (worst.host, worst.severity, worst.culprits[0]) == ("web-1", "critical", "temperature")
    scores = pd.read_parquet(tmp_path / "scores")
    during = scores.time.between(time_of(1000, 60), time_of(1005, 60)) & (scores.host == "web-1")
    assert list(scores.alert[during]) == [True] * 6


def test_an_idle_machine_that_starts_is_one_incident_and_its_flicker_is_not_critical(tmp_path):
    values = waves(5)
    flicker = 0.067 * np.random.default_rng(1).integers(0, 2, len(values))
    values[:700, 0] = values[:, 1] = 0
    values[700:, 0, 2] = flicker[700:]
    values[900:, 1, 2] = flicker[900:]
    found = daily(table(values), tmp_path)
    assert sum(found.host == "web-0") <= 1
    assert "critical" not in set(found.severity[found.host == "web-1"])
    assert sum(found.host == "web-1") <= 1


def test_hosts_that_were_all_replaced_are_watched(tmp_path):
    values = waves(11)
    starts = 10 * DAY + 5 + 26 * np.arange(10)
    for host, start in enumerate(starts):
        values[start : start + 12, host] += 6
    found = daily(
        table(values, lambda host, step: f"web-{host + 10 * (step >= 2 * DAY)}"), tmp_path
    )
    assert all(len(covers(found, f"web-{10 + n}", start + 6)) for n, start in enumerate(starts))
    assert len(found) <= 12
    assert critical(found).empty


def test_a_rise_of_a_fleet_that_was_mostly_replaced_is_one_incident(tmp_path):
    values = waves(6)
    values[1500:1512] += 8
    rows = table(values, lambda host, step: f"web-{host + 10 * (step >= 2 * DAY and host < 6)}")
    [incident] = daily(rows, tmp_path).itertuples()
    assert (incident.fleet_wide, incident.first_step, len(incident.hosts)) == (True, 1500, 10)


def pod_name(pod, step):
    """A fifth of the pods get a new name each day, at various times."""
    generation = max(0, (step - 2 * DAY - pod % 5 * DAY - 7 * pod) // (5 * DAY) + 1)
    return f"api-7d9f8c-{pod}x{generation}"


def test_pods_that_are_routinely_replaced_are_watched_and_no_incidents(tmp_path):
    values = waves(10, hosts=31)
    values[2600:2612, 3] += 6
    values[2700:, 30] = np.nan
    rows = table(values, lambda host, step: "db-1" if host == 30 else pod_name(host, step))
    found = daily(rows, tmp_path)
    assert len(covers(found, pod_name(3, 2600), 2606)) == 1
    assert list(critical(found).host) == ["db-1"]
    assert len(found) <= 4


def test_new_pods_are_judged_against_their_peers(tmp_path):
    values = waves(3)
    values[2 * DAY :, :, 0] *= 10
    found = daily(table(values, lambda pod, step: f"api-{step // DAY}x{pod}"), tmp_path, 1)
    [incident] = critical(found).itertuples()
    assert (incident.first_step // DAY, incident.culprits[0]) == (2, "cpu")
    assert "no peer has stayed above" in incident.reason
    assert len(found) <= 2


def test_a_routinely_replaced_set_that_dies_is_an_incident(tmp_path):
    values = waves(8, hosts=31)
    values[2200:, :30] = np.nan
    rows = table(values, lambda host, step: "db-1" if host == 30 else pod_name(host, step))
    [incident] = critical(at_once(rows, tmp_path)).itertuples()
    assert (incident.kind, incident.fleet_wide, incident.status) == ("silent", True, "open")


def test_a_host_that_is_off_every_night_is_no_incident(tmp_path):
    values = waves(6)
    values[np.arange(len(values)) % DAY // 72 == 2, 4] = np.nan
    assert at_once(table(values), tmp_path, "3d").empty


@pytest.mark.parametrize("start", [0, 40, 100])
def test_many_healthy_hosts_with_a_short_history_raise_almost_no_alert(tmp_path, start):
    values = waves(0.6, hosts=2000)[start : start + 64]
    result = detect(table(values), tmp_path, ranks=2)
    assert result.scores.rows == 2000 * 32
    assert result.scores.alerts < 1e-3 * result.scores.rows
    assert result.critical_count == 0


@pytest.mark.parametrize("minutes", [5, 60])
def test_a_daily_job_raises_nothing_until_it_is_off_schedule(tmp_path, minutes):
    day = 24 * 60 // minutes
    random = np.random.default_rng(0)
    values = random.normal(50, 2, (24 * day, 1, 3))
    length = max(2, 30 // minutes)
    off_schedule = 20 * day + 2 * day // 3
    starts = day // 4 + day * np.arange(24) + random.integers(-1, 2, 24)
    for start in [*starts, off_schedule]:
        values[start : start + length, 0, :2] += 400 * random.uniform(0.8, 1.2)
    found = at_once(table(values, minutes=minutes), tmp_path, "60h" if minutes == 5 else "6d")
    assert list(found.first_step) == [off_schedule]


def test_a_weekly_job_raises_nothing_but_on_another_day(tmp_path):
    values = waves(24, hosts=3)
    for day in (1, 8, 15, 22, 19):
        values[day * DAY + 100 : day * DAY + 112, 1, 0] += 40
    assert list(at_once(table(values), tmp_path, "9d").first_step) == [19 * DAY + 100]


@pytest.mark.parametrize(("length", "size"), [(3, 15), (12, 60)])
def test_a_fault_that_begins_to_repeat_alerts_for_five_days(tmp_path, length, size):
    values = waves(11, hosts=3)
    starts = DAY * np.arange(3, 11) + 100
    for start in starts:
        values[start : start + length, 1, 0] += size
    assert sorted(at_once(table(values), tmp_path, "3d").first_step) == list(starts[:5])


@pytest.mark.parametrize("noise", [0, 0.03, 1])
def test_steady_growth_is_ordinary(tmp_path, noise):
    random = np.random.default_rng(0)
    values = random.normal(20, 1, (700, 4, 2))
    values[..., 0] = 100 + np.outer(np.arange(700), [0.02, 0.03, 0.04, 0.05])
    values[..., 0] += random.normal(0, noise, (700, 4))
    assert at_once(table(values, metrics=["disk_gb", "cpu"], minutes=60), tmp_path, None).empty


def test_a_lasting_shift_is_one_incident_and_leaves_nothing_too_new(tmp_path):
    values = np.random.default_rng(0).normal([50, 20], 1, (1000, 1, 2))
    values[400:, 0, 0] += 20
    rows = table(values, metrics=["queue", "cpu"], minutes=60).drop(columns="host")
    scores = detect(rows, tmp_path).scores
    [incident] = scores.incidents
    assert (incident.first_step, incident.culprits, scores.too_new) == (400, ("queue",), ())


@pytest.mark.parametrize(("sentinel", "length"), [(-200, 1), (65535, 1), (-1, 10)])
def test_a_frequent_sentinel_is_set_aside_and_named(tmp_path, sentinel, length):
    random = np.random.default_rng(0)
    values = random.normal([20, 50], 1, (1000, 1, 2))
    for start in range(7, 1000, 37):
        values[start : start + length, 0, 0] = sentinel
    values[800:810, 0, 0] += 13
    rows = table(values, metrics=["benzene", "RH"], minutes=60).drop(columns="host")
    result = detect(rows, tmp_path)
    assert [incident.first_step for incident in result.scores.incidents] == [800]
    assert any(f"--absent-values={sentinel}" in note for note in result.notes)
