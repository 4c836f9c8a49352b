"""The command `explain`, and what it prints and draws."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from tests.causes.tables import END, START, during, fleet, with_fault
from tests.report.pages import HOSTILE, Page

RANGE = ["--start", START, "--end", END]


@pytest.fixture(autouse=True)
def _in_a_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(capsys, *arguments):
    assert main(["explain", *arguments]) == 0
    return capsys.readouterr().out


def test_the_summary_is_short_and_the_json_bounded(capsys):
    rows = with_fault(fleet(hosts=60))
    rows[~during(rows, "web9")].to_csv("rows.csv", index=False)
    lines = printed(capsys, "rows.csv", *RANGE).splitlines()
    assert len(lines) <= 17
    assert lines[0] == "Chose --modes host,metric,time --metrics cpu,memory --time-bucket 5min"
    assert "web9 / cpu: no data" in lines[3]
    assert "web2 / cpu: rose from" in lines[4]
    record = json.loads(printed(capsys, "rows.csv", *RANGE, "--json"), parse_constant=pytest.fail)
    assert (record["series_count"], len(record["series"]), len(record["hosts"])) == (120, 50, 50)
    assert record["hosts"][0]["labels"] == {"host": "web9", "metric": "cpu"}
    assert record["hosts"][0]["value"] is None


def test_files_that_overlap_are_one_table_with_a_model_s_options(capsys):
    rows = with_fault()
    rows[rows.time <= END].to_csv("a.csv", index=False)
    rows[rows.time >= START].to_csv("b.csv", index=False)
    options = "--host=web2 --modes host,metric,time --metrics cpu,memory --time-bucket 5min "
    options += "--duplicates mean --standardize host,metric --json"
    record = json.loads(printed(capsys, "a.csv", "b.csv", *RANGE, *options.split()))
    assert (record["series_count"], record["series"][0]["value"]) == (2, 90)


def test_steps_may_be_negative_and_repeated_readings_are_not_summed(capsys, monkeypatch):
    monkeypatch.setattr("mach_spark.ingest.guess._ROWS", (1000,))
    rows = with_fault().melt(["time", "host"], var_name="metric")
    rows["step"] = (rows.pop("time") - pd.Timestamp(END)) // pd.Timedelta("5min") - 1
    rows[rows.step < 0].to_csv("a.csv", index=False)
    rows[rows.step >= -12].to_csv("b.csv", index=False)
    assert "to 90;" in printed(capsys, "a.csv", "b.csv", "--start", "-12", "--end", "-1")


def test_an_ambiguous_table_offers_a_command_that_works(capsys):
    rows = with_fault().rename(columns={"time": "sent"})
    rows.assign(seen=rows.sent).to_csv("rows.csv", index=False)
    assert main(["explain", "rows.csv", *RANGE]) == 2
    command = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert command[:2] == ["mach-spark", "explain"]
    assert "web2 / cpu: rose" in printed(capsys, *command[2:])
    with pytest.raises(InputError, match="add them to the call: modes="):
        mach_spark.explain("rows.csv", start=START, end=END)


def test_the_page_replaces_itself_and_nothing_else(capsys, tmp_path):
    with_fault().to_csv("rows.csv", index=False)
    for _ in range(2):
        assert printed(capsys, "rows.csv", *RANGE, "--output", "page.html").endswith("page.html\n")
    assert "web2 changed most" in Page(tmp_path / "page.html").text
    table = (tmp_path / "rows.csv").read_bytes()
    assert main(["explain", "rows.csv", *RANGE, "--output", "rows.csv"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "rows.csv").read_bytes() == table


def test_hostile_labels_stay_text(capsys, tmp_path):
    label = f"{HOSTILE}\x1b[2J"
    rows = with_fault().replace({"web2": label}).rename(columns={"cpu": "<script>"})
    found = mach_spark.explain(rows, start=START, end=END, output="page.html")
    assert found.hosts.host[0] == label
    page = Page(tmp_path / "page.html")
    assert HOSTILE in page.text
    assert not {"img", "script"} & set(page.tags)
    assert not page.links
    assert "&lt;img" in found._repr_html_()
    assert "<script>" not in found._repr_html_()
    rows.to_parquet("rows.parquet")
    for text in repr(found), printed(capsys, "rows.parquet", *RANGE):
        assert HOSTILE in text
        assert "\x1b" not in text


def test_the_page_is_bounded(tmp_path):
    values = np.random.default_rng(0).random((20, 5, 20_000))
    mach_spark.explain(values, start=15_000, end=18_000, output="page.html")
    assert Page(tmp_path / "page.html").tags.count("svg") == 12
    assert (tmp_path / "page.html").stat().st_size < 250_000


def test_steps_may_be_names(tmp_path):
    values = np.random.default_rng(0).normal(10, 1, (3, 100))
    values[1, 80:85] = 50
    labels = {"host": ["a", "b", "c"], "time": [f"run {n:03}" for n in range(100)]}
    options = {"modes": "host,time", "labels": labels, "output": "page.html"}
    found = mach_spark.explain(values, start="run 080", end="run 084", **options)
    assert (found.hosts.host[0], found.hosts.value[0]) == ("b", 50)
    assert "run 020" in Page(tmp_path / "page.html").text


def test_a_job_file_may_hold_the_arguments(capsys, tmp_path):
    with_fault().to_csv("rows.csv", index=False)
    (tmp_path / "job.toml").write_text(f'input = "rows.csv"\nstart = "{START}"\nend = "{END}"\n')
    assert f"From {START}:00 to {END}:00 UTC, 12 steps" in printed(capsys, "--config", "job.toml")
    assert main(["explain", *RANGE]) == 2
    assert "INPUT is required" in capsys.readouterr().err
