"""What the report and the printed summary lead with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mach_spark import decompose, detect, load, report, score
from mach_spark.monitor.results import Incident, Scores
from mach_spark.monitor.score_store import read_scores
from mach_spark.report import on_call
from mach_spark.report.page import read_section, render
from mach_spark.storage.locate import locate
from tests.monitor.watching import DAY, time_of
from tests.report.pages import Page


def leading_hosts(page):
    """The first host of each card that is no info, by section."""
    return {
        section: [card["title"].split()[-1] for card in cards if card["data-severity"] != "info"]
        for section, cards in page.cards.items()
    }


def test_daily_windows_lead_with_what_is_open_and_then_with_the_last(week_report):
    page = Page(week_report)
    assert (
        f"2 critical incidents open; 1 ended in the last window As of {time_of(8 * DAY - 1)}"
        in page.text
    )
    assert leading_hosts(page) == {
        "open": ["h5", "h4"],
        "latest": ["h3"],
        "earlier": ["more", "h0"],
    }
    assert page.text.count("With the days before") >= 5
    assert page.text.index("no data for") < page.text.index("Scores over time")


def test_the_report_of_stored_batches_is_ordered_alike(tmp_path, week_report):
    report(week_report.parent / "model", tmp_path / "r.html", scores=week_report.parent / "scores")
    page = Page(tmp_path / "r.html")
    assert page.cards == Page(week_report).cards
    assert page.commands == Page(week_report).commands


def test_one_long_window_leads_with_its_last_day(tmp_path, week):
    found = detect(week, tmp_path, warm_up=3 * DAY)
    page = Page(tmp_path / "report.html")
    assert "1 ended in the last day" in page.text
    assert leading_hosts(page) == {
        "open": ["h5", "h4"],
        "latest": ["h3"],
        "earlier": ["more", "h0"],
    }
    printed = [line.split()[1].rstrip(",") for _, line in found.scores.worst()[:5]]
    assert printed[:3] + printed[4:] == ["h5", "h4", "h3", "h0"]
    assert ("open", f"2 critical, as of {time_of(8 * DAY - 1)}") in found.scores.overview()


def redrawn(tmp_path, week_report, change=lambda incident: incident):
    section = read_section(
        sorted(locate(week_report.parent / "scores").children("batch="), key=str)
    )
    summary = section.summary.with_incidents(map(change, section.summary.all_incidents))
    text = render(load(week_report.parent / "model"), None, replace(section, summary=summary), None)
    (tmp_path / "r.html").write_text(text, encoding="utf-8")
    return Page(tmp_path / "r.html")


def test_muted_incidents_are_marked_and_never_lead(tmp_path, week_report):
    page = redrawn(
        tmp_path, week_report, lambda found: replace(found, muted=found.status == "open")
    )
    assert "No critical incident is open" in page.text
    assert list(page.cards) == ["latest", "earlier", "muted"]
    assert page.cards["muted"][0]["title"] == "critical muted h5"


def test_the_page_says_what_it_has_no_room_for(tmp_path, week_report, monkeypatch):
    monkeypatch.setattr(on_call, "_MOST_CRITICAL", 3)
    monkeypatch.setattr(on_call, "_MOST_COMMAND_TEXT", 0)
    page = redrawn(tmp_path, week_report)
    count = sum(map(len, Page(week_report).cards.values()))
    assert f"no room for {count - 3} of the {count} incidents" in page.text
    assert leading_hosts(page) == {"open": ["h5", "h4"], "latest": ["h3"]}


@pytest.mark.parametrize("show", [repr, Scores._repr_html_])
def test_a_summary_has_ten_incidents_in_the_order_of_the_page(show):
    def incident(name, end, severity, **others):
        return Incident(
            {"host": name}, "1", str(end), 1, 100 / end, (), severity=severity, **others
        )

    expected = [
        incident("open-critical", 99, "critical", status="open"),
        incident("open-warning", 99, "warning", status="open"),
        *(incident(f"critical-{end}.", end, "critical") for end in (30, 20, 9)),
        incident("closed-warning", 50, "warning"),
        incident("open-info", 99, "info", status="open"),
        *(incident(f"info-{end}.", end, "info") for end in range(90, 20, -1)),
        incident("quiet", 99, "critical", status="open", muted=True),
    ]
    scores = Scores(("host", "time"), "time", 2.0, 1, 1, 0, (), (), {}).with_incidents(expected)
    text = show(scores)
    places = [text.find(found.labels["host"]) for found in expected]
    assert places[0] > 0
    assert places[:10] == sorted(places[:10])
    assert set(places[10:]) == {-1}
    assert "4 critical, 2 warning, 71 info, 1 muted" in text
    assert "(open, muted)" in repr(expected[-1])


STEPS = np.arange(200)
TIMES = {
    "autumn in a zone": (
        pd.Timestamp("2024-10-20", tz="UTC") + pd.to_timedelta(STEPS, "h"),
        {"time_bucket": "1h", "time_zone": "Europe/Berlin"},
    ),
    "years": (pd.date_range("1820", periods=200, freq="YS"), {"time_bucket": "12mo"}),
    "negative numbers": (STEPS * 3 - 900, {}),
    "fractions": (STEPS / 4, {}),
    "text": ([f"w{step:03}" for step in STEPS], {}),
}


@pytest.mark.parametrize("kind", TIMES)
def test_any_kind_of_time_has_plots_that_grow_while_old_steps_expire(tmp_path, kind):
    times, options = TIMES[kind]
    values = 50 + np.random.default_rng(0).normal(size=(6, 200))
    values[2, 172:] += 80
    rows = pd.DataFrame({"host": np.repeat(list("abcdef"), 200), "time": np.tile(times, 6)})
    rows["value"] = values.ravel()
    for part in np.split(STEPS, [170, 185]):
        window = rows[np.isin(np.tile(STEPS, 6), part)]
        found = detect(window, tmp_path, modes="host,time", per="host,time", keep=100, **options)
        assert not [note for note in found.notes if "could not be drawn" in note]
    scores = read_scores(locate(tmp_path / "scores"))
    plot = scores.plots[scores.incidents[0].id]
    np.testing.assert_allclose(plot.close_up.high, values[2, -len(plot.close_up.high) :], rtol=1e-5)
    assert len(plot.close_up.high) > 28 + 12
    assert "Close-up" in Page(tmp_path / "report.html").text


def test_times_off_a_grid_are_plotted_at_their_own_labels(tmp_path):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS**2, "s")
    values = 50 + np.random.default_rng(0).normal(size=(6, 200))
    values[2, 172:] += 80
    rows = pd.DataFrame({"host": np.repeat(list("abcdef"), 200), "time": np.tile(times, 6)})
    rows["value"] = values.ravel()
    model = decompose(rows[rows.time < times[170]], (1, 1), modes="host,time")
    scores = score(model, rows[rows.time >= times[170]], per="host,time", output=tmp_path / "s")
    close_up = scores.plots[scores.incidents[0].id].close_up
    np.testing.assert_array_equal(close_up.times, times[148:])
    np.testing.assert_allclose(close_up.high, values[2, 148:], rtol=1e-5)
    report(model, tmp_path / "report.html", scores=tmp_path / "s")
    assert "Close-up" in Page(tmp_path / "report.html").text
