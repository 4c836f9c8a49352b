"""The decisions of jobs/interval.py, without a scheduler. The system tests run it from Airflow."""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import mach_spark
from mach_spark.report import page
from tests.alerts.receiver import receiving
from tests.comparing import contents
from tests.days import FIRST_DAY, HOSTS, METRICS, STEPS, worst_is_the_spike, write_day
from tests.support import ROOT

DECOMPOSE = {"modes": "host,metric,time", "time_bucket": "5min", "ranks": "2,2,3"}
ENTRIES = len(HOSTS) * len(METRICS) * STEPS


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run steps for a day, from `metrics` into `output`, and return their exit statuses."""
    monkeypatch.chdir(tmp_path)

    def run_step(
        step, day, input="metrics/day=%Y-%m-%d", decompose=DECOMPOSE, update=None, alerts=None
    ):
        words = ["--start", str(day), "--input", input, "--output", "output"]
        words += ["--decompose", json.dumps(decompose), "--score", '{"per": "host,time"}']
        words += ["--update", json.dumps(update), "--alerts", json.dumps(alerts)]
        monkeypatch.setattr("sys.argv", ["interval.py", step, *words, "--engine", "local"])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(ROOT / "jobs" / "interval.py"))
        return ended.value.code

    def run_steps(day, steps=("score", "update", "report"), **options):
        return [run_step(step, day, **options) for step in steps]

    return run_steps


def summary_of(day):
    return json.loads(Path(f"output/summaries/{day}T0000.json").read_text())


@pytest.mark.parametrize("first_run", [True, False])
@pytest.mark.parametrize("lacking", ["files", "rows"])
def test_an_empty_day_succeeds_and_writes_nothing(lacking, first_run, run, tmp_path):
    if not first_run:
        write_day(tmp_path / "metrics", FIRST_DAY)
        assert run(FIRST_DAY, ["score"]) == [0]
    file = write_day(tmp_path / "metrics", FIRST_DAY + 1)
    if lacking == "rows":
        pd.read_parquet(file).head(0).to_parquet(file)
    else:
        file.rename(file.with_name("_SUCCESS"))
    before = contents(tmp_path)
    assert run(FIRST_DAY + 1) == [0, 0, 0]
    assert contents(tmp_path) == before


def test_a_wrong_path_is_not_taken_for_an_empty_day(run, capsys):
    assert run(FIRST_DAY, ["score"]) == [2]
    assert "check the input's path" in capsys.readouterr().err


def test_a_late_day_is_learnt_only_by_a_rerun_that_scores_it(run, tmp_path):
    first, late, third = (FIRST_DAY + days for days in range(3))
    write_day(tmp_path / "metrics", first)
    write_day(tmp_path / "metrics", third)
    assert run(first, ["score"]) == run(late, ["score"]) == [0]
    write_day(tmp_path / "metrics", late)
    assert run(late, ["update"]) == [0]
    assert mach_spark.load("output/model").fit.entries == ENTRIES

    for days, day in enumerate([third, late], 2):
        assert run(day, ["score", "update"]) == [0, 0]
        assert mach_spark.load("output/model").fit.entries == days * ENTRIES


@pytest.mark.parametrize("first", [DECOMPOSE, DECOMPOSE | {"max_scans": 5}])
def test_detect_leaves_a_summary_that_a_repeat_does_not_change(first, run, tmp_path):
    days = [FIRST_DAY + number for number in range(3)]
    for day in days:
        write_day(tmp_path / "metrics", day, spike=day == days[1])
        assert run(day, ["detect"], decompose=first) == [0]
    summary, model = summary_of(days[1]), contents(tmp_path / "output/model")
    assert summary["incident_count"] > 0
    assert worst_is_the_spike(summary["scores"], days[1])
    assert "host-5" in Path(summary["report"]).read_text()
    assert mach_spark.load("output/model").fit.entries == 3 * ENTRIES

    assert run(days[1], ["detect"], decompose=first) == [0]
    assert (summary_of(days[1]), contents(tmp_path / "output/model")) == (summary, model)


def test_a_critical_incident_is_counted_and_sent_even_by_an_empty_day(run, tmp_path, monkeypatch):
    monkeypatch.setattr("mach_spark.http_client.FIRST_PAUSE", 0)
    days = [FIRST_DAY + number for number in range(4)]
    files = [write_day(tmp_path / "metrics", day) for day in days[:3]]
    rows = pd.read_parquet(files[2])
    rows.loc[(rows.host == "host-2") & (rows.time.dt.hour == 23), "value"] += 50
    rows.to_parquet(files[2])
    with receiving() as hook:
        for day in days:
            hook.status = 503 if day == days[2] else 200
            assert run(day, ["detect"], alerts={"webhook": hook.url}) == [0]
        assert run(days[0], ["score"], alerts={"webhook": hook.url}) == [2]
        assert run(days[0], ["detect"], alerts={"overwrite": True}) == [2]
    assert [summary_of(day)["critical_count"] for day in days] == [0, 0, 1, 0]
    assert "could not be delivered" in summary_of(days[2])["warnings"][0]
    assert ("host-2", "firing") in hook.events()


def test_old_days_expire_and_a_report_that_fails_holds_up_no_day(run, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda *_: "a report")
    days = [FIRST_DAY + number for number in range(4)]
    for day in days:
        write_day(tmp_path / "metrics", day)
        if day == days[-1]:
            monkeypatch.setattr(page, "render", lambda *_: 1 / 0)
        assert run(day, ["detect"], update={"keep": "2d"}) == [0]
    assert mach_spark.load("output/model").shape[2] == 2 * STEPS
    assert sorted(file.name[:10] for file in Path("output").glob("*/2025*")) == [
        str(day) for day in (days[2], days[2], days[3])
    ]
    summary = summary_of(days[-1])
    assert (summary["report"], Path(summary["scores"]).name) == (None, "batch=000003")
    assert "could not be drawn" in summary["warnings"][0]


def test_empty_days_in_a_row_are_counted(run, tmp_path):
    days = [FIRST_DAY + number for number in range(4)]
    write_day(tmp_path / "metrics", days[2])
    assert [run(day, ["detect"]) for day in days] == [[0]] * 4
    assert [summary_of(day)["empty_intervals"] for day in days] == [1, 2, 0, 1]


@pytest.mark.parametrize(
    ("input", "folder"),
    [
        ("m/at=%Y-%m-%d %H%3A%M%3A00", "m/at=2025-03-01 00%3A00%3A00"),
        ("m/at=%F%20%H%%3A%M", "m/at=2025-03-01%2000%3A00"),
        ("m/site=caf%C3%A9%2Fa/%02d", "m/site=caf%C3%A9%2Fa/01"),
        ("m/day=%F", "m/day=2025-03-01/_site=x"),
    ],
)
def test_escaped_and_underscored_partitions_are_found(input, folder, run, tmp_path):
    (tmp_path / folder).mkdir(parents=True)
    write_day(tmp_path / "staged", FIRST_DAY).rename(tmp_path / folder / "0.parquet")
    assert run(FIRST_DAY, ["score"], input=input) == [0]
    assert mach_spark.load("output/model").fit.entries == ENTRIES
