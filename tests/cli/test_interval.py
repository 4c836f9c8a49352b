"""The decisions of jobs/interval.py, without a scheduler. The system tests run it from Airflow."""

import json
import runpy

import pandas as pd
import pytest

import mach_spark
from tests.comparing import contents
from tests.days import FIRST_DAY, HOSTS, METRICS, STEPS, write_day
from tests.support import ROOT

DECOMPOSE = {"modes": "host,metric,time", "time_bucket": "5min", "ranks": "2,2,3"}
ENTRIES = len(HOSTS) * len(METRICS) * STEPS


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run steps for a day, from `metrics` into `output`, and return their exit statuses."""
    monkeypatch.chdir(tmp_path)

    def run_step(step, day):
        words = ["--start", str(day), "--input", "metrics/day=%Y-%m-%d", "--output", "output"]
        words += ["--decompose", json.dumps(DECOMPOSE), "--score", '{"per": "host,time"}']
        monkeypatch.setattr("sys.argv", ["interval.py", step, *words, "--engine", "local"])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(ROOT / "jobs" / "interval.py"))
        return ended.value.code

    return lambda day, steps=("score", "update", "report"): [run_step(s, day) for s in steps]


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
