"""Mistyped dates, fast clocks and pauses in the windows of `detect`."""

import itertools

import numpy as np
import pandas as pd
import pytest

from mach_spark import detect, load
from tests.monitor.watching import (
    DAY,
    HOSTS,
    assert_same_directory,
    day,
    noted,
    scores_in,
    steps,
    time_of,
)

pytestmark = pytest.mark.usefixtures("plain_report")


@pytest.mark.parametrize("days", [3, 365, 30_000, -365, -20_000])
def test_a_row_with_a_wrong_date_is_set_aside(copy, days):
    window = day(3)
    window.loc[7, "time"] += pd.Timedelta(days=days)
    result = detect(window, out := copy("out"))
    assert noted(result, f"set aside.*{window.time[7]}")
    assert result.model.shape[2] == 4 * DAY
    assert detect(day(4), out).late == 0
    assert_same_directory(out, copy("clean", day(3).drop(7), day(4)))


@pytest.mark.parametrize("days", [365, -20_000])
def test_a_host_whose_clock_is_far_off_is_set_aside(copy, days):
    window = day(3)
    window.loc[window.host == "h6", "time"] += pd.Timedelta(days=days)
    result = detect(window, copy("out"))
    assert noted(result, "set aside")
    assert (result.model.shape[2], result.scores.rows) == (4 * DAY, 7 * DAY)
    assert [silence.label for silence in result.scores.silent] == ["h6"]


@pytest.mark.parametrize("hosts", [HOSTS, HOSTS[:2]], ids=len)
@pytest.mark.parametrize(
    ("rows", "shift"), [([40], "20h"), ([5, 60, 90], "365D"), (range(DAY), "365D")], ids=str
)
def test_other_mistyped_rows_are_set_aside_and_let_nothing_expire(tmp_path, hosts, rows, shift):
    detect(steps(0, 2 * DAY, hosts), tmp_path, ranks=2)
    window = day(2, hosts)
    window.loc[rows, "time"] += pd.Timedelta(shift)
    result = detect(window, tmp_path, keep="30d")
    assert noted(result, f"set aside {2 * len(rows)} cells")
    assert result.model.shape[2] == 3 * DAY
    later = detect(day(3, hosts), tmp_path)
    assert (later.late, later.scores.silent, later.notes) == (0, (), ())


def test_a_log_s_quiet_nights_are_no_gaps_and_a_burst_in_one_is_no_wrong_clock(tmp_path):
    random = np.random.default_rng(0)

    def log(number):
        times = time_of(number * DAY + random.uniform(16, 38, 1500))
        return pd.DataFrame({"time": times, "host": random.choice(HOSTS, len(times))})

    detect(pd.concat(map(log, range(4))), tmp_path, count=True, time_bucket="30min", ranks=2)
    burst = pd.DataFrame({"time": time_of(4 * DAY + np.linspace(44, 44.99, 300)), "host": "h1"})
    result = detect(pd.concat([log(4), burst]), tmp_path)
    assert not noted(result, "gap|set aside|clock")
    assert scores_in(tmp_path).set_index(["host", "time"]).alert["h1", time_of(4 * DAY + 44)]


def test_a_whole_window_from_a_year_back_is_named(copy):
    window = day(3).assign(time=day(3).time - pd.Timedelta("365D"))
    assert noted(
        detect(window, copy("out")), f"gap.*{window.time.max()} and {time_of(0)}.*rollback"
    )


def test_a_bucket_that_seemed_full_and_gets_another_row_is_scored_once(copy):
    out = copy("out", day(3))
    straggler = steps(4 * DAY - 1, 4 * DAY, ["h3"])
    straggler["time"] += pd.Timedelta("20min")
    assert detect(pd.concat([straggler, day(4)]), out).late == 0
    assert len(scores_in(out)) == 3 * DAY * len(HOSTS)


def test_a_column_that_is_delivered_later_gets_a_warning(copy):
    warnings = detect(day(3), copy("out", day(3).assign(cpu=np.nan))).warnings
    assert any("a row in two batches" in warning and "rollback" in warning for warning in warnings)


def test_a_file_of_one_stray_row_is_set_aside(copy):
    out = copy("out")
    result = detect(day(400)[:1], out)
    assert result.warnings[0].startswith("nothing was watched")
    assert noted(result, "set aside 2 cells of host h0")
    assert load(out / "model").shape[2] == 3 * DAY


@pytest.mark.parametrize("numbered", [False, True])
def test_a_stray_row_of_a_first_table_is_set_aside_too(tmp_path, numbered):
    table = steps(0, 2 * DAY)
    table.loc[7, "time"] += pd.Timedelta(days=200)
    if numbered:
        table["step"] = (table.pop("time") - time_of(0)) // (time_of(1) - time_of(0))
    result = detect(table, tmp_path, ranks=2)
    assert noted(result, "set aside 2 cells of host h0")
    assert result.model.shape[2] == 2 * DAY


def test_a_stray_reading_does_not_become_a_counter_s_last(tmp_path):
    table = steps(0, 4 * DAY)
    table["cpu"] = table.groupby("host").cpu.cumsum()
    detect(table[table.time < time_of(2 * DAY)], tmp_path, counters="cpu", ranks=2)
    window = table[table.time.between(time_of(2 * DAY), time_of(3 * DAY - 1))]
    detect(pd.concat([window, window[:1].assign(time=time_of(300 * DAY))]), tmp_path)
    result = detect(table[table.time >= time_of(3 * DAY)], tmp_path)
    assert (result.entries, result.scores.alerts) == (2 * len(HOSTS) * DAY, 0)


def test_the_whole_fleet_may_go_on_after_a_long_pause(copy):
    result = detect(pd.concat([day(3), steps(20 * DAY, 20 * DAY + 5)]), copy("out"))
    assert result.scores.rows == len(HOSTS) * (DAY + 5)


@pytest.mark.parametrize(("lead", "length"), [(8, DAY), (20, DAY), (8, 8)])
def test_a_fast_clock_is_named_and_nobody_else_is_silent(copy, lead, length):
    out = copy("out")
    for start in range(3 * DAY, 3 * DAY + 3 * length, length):
        others = steps(start, start + length, HOSTS[:-1])
        result = detect(
            pd.concat([others, steps(start + lead, start + lead + length, ["h7"])]), out
        )
        assert noted(result, f"host h7 runs {lead // 2} h ahead")
        assert (result.late, result.scores.rows) == (0, len(HOSTS) * length)
        assert not result.scores.silent
        assert {host for found in result.scores.incidents for host in found.hosts} <= {"h7"}
    assert len(scores_in(out)) == len(HOSTS) * (DAY + 3 * length)


def test_a_bucket_behind_a_fast_clock_is_pending_too(tmp_path):
    def window(start, stop):
        return pd.concat([steps(start, stop, HOSTS[:-1]), steps(start + 8, stop + 8, ["h7"])])

    options = {"modes": "host,metric,time", "time_bucket": "1h", "duplicates": "sum", "ranks": 2}
    for start, stop in itertools.pairwise([0, 4 * DAY + 1, 5 * DAY + 1, 6 * DAY]):
        result = detect(window(start, stop), tmp_path, warm_up=72, **options)
        assert (result.late, result.scores.alerts, result.scores.silent) == (0, 0, ())
    assert len(scores_in(tmp_path)) == len(HOSTS) * 72 + 4


def test_hosts_that_stop_together_are_silent_though_one_goes_on(copy):
    window = pd.concat([steps(3 * DAY, 4 * DAY - 10, HOSTS[:-1]), day(3, ["h7"])])
    result = detect(window, copy("out"))
    assert [silence.label for silence in result.scores.silent] == list(HOSTS[:-1])
    assert result.critical_count == 1
    assert noted(result, "only host h7 has rows after")
