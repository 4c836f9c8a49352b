import json
from types import SimpleNamespace

from mach_spark.api.demo import match
from mach_spark.cli import main
from tests.report.pages import Page


def test_the_demo_finds_what_it_planted_and_runs_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["found"], len(record["planted"]), record["false_alarms"]) == (6, 6, 0)
    text = Page(tmp_path / "mach-demo/report.html").text
    for planted in record["planted"]:
        assert sorted(planted["blamed"]) == planted["metrics"]
        assert f"{planted['host']} {planted['start']}" in text
    (tmp_path / "mach-demo/mine.txt").write_text("kept")
    assert main(["demo"]) == 0
    assert "Found 6 of 6 planted incidents" in capsys.readouterr().out
    assert (tmp_path / "mach-demo/mine.txt").read_text() == "kept"


def test_the_demo_leaves_a_report_that_it_did_not_write(tmp_path, capsys):
    (tmp_path / "report.html").write_text("mine")
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "no demo wrote it" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_only_an_overlap_on_the_same_host_counts_as_found():
    spans = [("a", "1", "3"), ("a", "1", "2"), ("a", "6", "7"), ("b", "3", "5")]
    incidents = [SimpleNamespace(hosts=(h,), start=s, end=e) for h, s, e in spans]
    assert match({"host": "a", "start": "3", "end": "5"}, incidents).incidents == incidents[:1]
