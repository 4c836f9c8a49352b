"""What `explain` ranks first, and why, on synthetic fleets."""

import datetime

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from tests.causes.tables import END, START, during, fleet, with_fault


def explain(rows, start=START, end=END, **options):
    return mach_spark.explain(rows, start=start, end=end, **options)


def first(table):
    return table.host[0], table.metric[0]


def test_the_changed_series_leads_with_its_values_in_the_data_s_units():
    found = explain(with_fault(), standardize="host,metric")
    assert first(found.series) == first(found.hosts) == ("web2", "cpu")
    fields = ["score", "kind", "value", "before", "usual", "reason"]
    assert list(found.series) == list(found.hosts) == ["host", "metric", "time", *fields]
    assert (len(found.hosts), len(found.series), found.steps) == (5, 10, 12)
    assert found.series.score.is_monotonic_decreasing
    assert found.hosts.score[0] > 10 * found.hosts.score[1]
    top = found.series.iloc[0]
    assert top.value == 90
    assert [top.before, top.usual] == pytest.approx([20, 20], abs=1)
    assert top.reason == f"rose from {top.before:.3g} to 90; usually {top.usual:.3g}"
    assert found.chosen["time_bucket"] == "5min"


def test_units_and_the_order_of_rows_change_no_score():
    rows = with_fault()
    other = rows.assign(cpu=rows.cpu * 1e-9, memory=rows.memory * 1e9).sample(
        frac=1, random_state=0
    )
    np.testing.assert_allclose(explain(other).series.score, explain(rows).series.score, rtol=1e-6)


def test_engines_and_budgets_agree(engine, tmp_path):
    rows = with_fault(fleet(hosts=40))
    rows = rows[~during(rows, "web7")]
    rows.to_parquet(tmp_path / "rows.parquet", index=False, row_group_size=5000)
    budget = {"memory": "1m"} if engine == "local" else {}
    found = explain(tmp_path / "rows.parquet", engine=engine, output=tmp_path / "a.html", **budget)
    expected = explain(rows, engine="local", output=tmp_path / "b.html")
    pd.testing.assert_frame_equal(found.series, expected.series)
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


@pytest.mark.parametrize("since", ["2024-01-03 11:00", START, "2024-01-03 12:30"])
@pytest.mark.parametrize("until", [END, "2024-01-09"])
def test_a_dead_host_leads(since, until):
    rows = fleet()
    found = explain(rows[~during(rows, "web3", since, until)])
    assert (found.hosts.host[0], found.hosts.kind[0]) == ("web3", "silent")
    assert found.hosts.reason[0].startswith("no data")


def test_a_missed_scrape_and_a_pause_of_the_whole_table_are_no_silence():
    rows = with_fault()
    rows = rows[~during(rows, "web3", START, START)]
    found = explain(rows[~rows.time.between("2024-01-03 12:20", "2024-01-03 12:40")])
    assert first(found.series) == ("web2", "cpu")
    assert "silent" not in set(found.series.kind)
    assert found.notes == ("no series has data at 5 of the range's 12 steps",)


def test_a_range_without_any_rows_is_the_silence_of_all():
    rows = fleet()
    found = explain(rows[~rows.time.between(START, END)])
    assert set(found.series.kind) == {"silent"}
    assert found.notes == ("no series has any data in the range",)


def test_a_spiky_series_that_stops_leads():
    rows = fleet()
    rows["cpu"] = np.random.default_rng(1).lognormal(0, 2, len(rows))
    rows.loc[during(rows, "web1"), "cpu"] = 0.0
    found = explain(rows)
    assert (*first(found.series), found.series.kind[0]) == ("web1", "cpu", "zero")
    assert found.series.reason[0].startswith("zero throughout")


def test_a_new_host_is_named_and_does_not_lead():
    rows = with_fault()
    rows = rows[~during(rows, "web0", "2024", "2024-01-03 12:10")]
    found = explain(rows[~during(rows, "web1", "2024", "2024-01-03 14:00")])
    kinds = found.hosts.set_index("host").kind
    assert (kinds.index[0], kinds.web0, kinds.web1) == ("web2", "new", "none")
    assert found.notes[0].startswith("2 series are new")


def test_a_change_that_lasts_is_not_the_usual_value():
    rows = fleet(days=8)
    rows.loc[during(rows, "web2", START, "2025"), "cpu"] = 90.0
    found = explain(rows)
    assert first(found.series) == ("web2", "cpu")
    assert found.series.usual[0] == pytest.approx(20, abs=1)


def test_a_range_that_starts_late_still_shows_the_fault():
    rows = fleet()
    rows.loc[during(rows, "web2", "2024-01-03 10:00"), "cpu"] = 90.0
    found = explain(rows)
    assert first(found.series) == ("web2", "cpu")
    assert found.series.reason[0].startswith("at 90, above the usual 20")


def test_a_nightly_job_gives_way_to_a_smaller_fault():
    rows = fleet()
    rows.loc[(rows.host == "web0") & (rows.time.dt.hour == 12), "cpu"] += 500
    rows.loc[during(rows, "web2"), "memory"] += 40
    found = explain(rows)
    assert first(found.series) == ("web2", "memory")
    job = found.series.set_index(["host", "metric"]).loc["web0", "cpu"]
    assert job.score < 1
    assert job.reason.endswith("much as on earlier days")


def test_constants_and_blips_among_many_series_do_not_lead():
    rng = np.random.default_rng(0)
    values = np.zeros((4, 300, 400))
    values[:, :100] = 0.1 * np.arange(100)[:, None]
    values[:, 100:200] = rng.normal(50, 2, (4, 100, 400))
    values[:, 200:] = rng.random((4, 100, 400)) < 0.002
    values[2, 150:153, 300:310] += 30
    found = explain(values, 300, 309, modes="instance,metric,time")
    assert found.hosts.instance[0] == 2
    assert set(found.series.metric[:3]) == {150, 151, 152}
    assert set(found.series.kind[found.series.metric < 100]) == {"none"}


def test_a_constant_that_moves_leads_and_a_table_of_constants_says_so():
    rows = fleet().assign(disks=4.0)
    assert explain(rows[["time", "host", "disks"]]).notes == ("no series changed in the range",)
    rows.loc[during(rows, "web4"), "disks"] = 3.0
    assert explain(rows).series.reason[0] == "fell from 4 to 3; usually 4"


def test_a_counter_is_ranked_by_its_rate():
    rows = with_fault()
    rows["cpu_total"] = 300 * rows.groupby("host").cpu.cumsum()
    found = explain(rows.drop(columns="cpu"))
    assert found.chosen["counters"] == ("cpu_total",)
    assert first(found.series) == ("web2", "cpu_total")
    assert found.series.value[0] == pytest.approx(90)


def test_an_absent_count_is_zero(tmp_path):
    rows = fleet()[["time", "host"]].assign(status="ok")
    errors = rows[during(rows, "web2")].assign(status="error")
    events = pd.concat([rows[~during(rows, "web4")], errors, errors])
    found = explain(events, count=True, modes="host,status,time", output=tmp_path / "page.html")
    leading = found.series.head(2).set_index("host")
    assert leading.reason.to_dict() == {
        "web2": "rose from 0 to 2; usually 0",
        "web4": "fell from 1 to 0; usually 1",
    }


def test_tables_of_two_and_four_modes():
    rows = with_fault()
    long = rows.melt(["time", "host"], var_name="metric")
    by_host = explain(long[long.metric == "cpu"], modes="host,time")
    assert by_host.hosts.host[0] == "web2"
    by_metric = explain(rows[rows.host == "web2"].drop(columns="host"))
    assert (by_metric.series.metric[0], len(by_metric.hosts)) == ("cpu", 0)
    assert "cpu: rose" in repr(by_metric)
    calm = fleet().melt(["time", "host"], var_name="metric")
    both = pd.concat([calm.assign(kind="a"), long.assign(kind="b")])
    four = explain(both, modes="host,kind,metric,time")
    assert four.series.loc[0, ["host", "kind", "kind_"]].tolist() == ["web2", "b", "change"]


def test_a_host_keeps_its_rows_of_the_whole_ranking():
    whole = explain(with_fault()).series
    found = explain(with_fault(), host="web1")
    pd.testing.assert_frame_equal(found.series, whole[whole.host == "web1"].reset_index(drop=True))
    assert found.hosts.host.tolist() == ["web1"]


@pytest.mark.parametrize(
    ("start", "end", "options"),
    [
        ("2024-01-03T12:00:00Z", "2024-01-03T13:55:00+01:00", {}),
        ("2024-01-03 11:58:31", "3 Jan 2024 12:57", {}),
        ("03/01/2024 12:00", "03/01/2024 12:55", {"date_order": "dmy"}),
        (datetime.datetime(2024, 1, 3, 12), np.datetime64(END), {}),
        (pd.Timestamp("2024-01-03 07:00", tz="America/New_York"), 1704286500, {}),
    ],
)
def test_times_in_any_usual_spelling(start, end, options):
    found = explain(fleet(), start, end, **options)
    assert (found.start, found.end) == (f"{START}:00", f"{END}:00")


def test_times_without_an_offset_are_in_the_time_zone():
    found = explain(with_fault(), START, "2024-01-03 11:55Z", time_zone="Europe/Berlin")
    assert (found.start, found.steps) == (f"{START}:00+01:00", 12)
    assert found.series.time[0] == pd.Timestamp(START, tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("start", "end", "steps"),
    [
        (datetime.date(2024, 1, 3), datetime.date(2024, 1, 3), 288),
        (START, "2024-01-03", 144),
        (START, "2024-01-04 00:00", 145),
        ("2024-01-03 12:01", "2024-01-03 12:03", 1),
        ("2024-01-04 23:00", "2030-01-01", 12),
    ],
)
def test_which_steps_a_range_holds(start, end, steps):
    assert explain(fleet(), start, end).steps == steps


@pytest.mark.parametrize("spell", [int, str])
def test_negative_steps(spell):
    rows = with_fault()
    rows["step"] = (rows.pop("time") - pd.Timestamp(END)) // pd.Timedelta("5min") - 1
    found = explain(rows, spell(-12), spell(-1))
    assert (*first(found.series), found.series.value[0]) == ("web2", "cpu", 90)
    with pytest.raises(InputError, match="`start` must be a number, as the data's step runs from"):
        explain(rows)


@pytest.mark.parametrize("days", [-400, -30, 30])
def test_a_history_may_lie_far_from_the_range(days):
    rows = with_fault()
    case = rows[rows.time.between("2024-01-03 11:45", END)]
    history = fleet().assign(time=lambda table: table.time + pd.Timedelta(days=days))
    found = explain(pd.concat([history.assign(case="normal"), case.assign(case="fault")]))
    assert first(found.series) == ("web2", "cpu")
    assert found.series.score[0] > 30


def test_a_range_at_the_start_is_compared_with_what_follows():
    rows = with_fault()
    found = explain(rows[rows.time >= START])
    assert first(found.series) == ("web2", "cpu")
    assert "steps after it" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": END, "end": START}, "`start` is after `end`"),
        ({"start": "2023-01-01", "end": "2023-01-02"}, "runs from 2024-01-01 00:00:00 to .* UTC"),
        ({"start": "2025-01-01", "end": "2025-01-02"}, "the data has no step from 2025-01-01"),
        ({"start": "2023-01-01", "end": "2025-01-01"}, "nothing to compare"),
        ({"start": "noon"}, "`start` 'noon' is not a time"),
        ({"end": None}, "`end` 'None' is not a time"),
        ({"start": "03/01/2024"}, "date_order"),
        ({"host": "db"}, "no host of the data: 'db'; there are 'web0', 'web1'"),
    ],
)
def test_a_bad_range_or_host_is_an_error(options, message):
    with pytest.raises(InputError, match=message):
        explain(fleet(), **options)
