"""The values that are kept for incidents' plots, on synthetic fleets."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from mach_spark import decompose, detect, score
from mach_spark.monitor import results
from mach_spark.monitor.detector import sparse
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.recent import SLOTS, RecentValues
from mach_spark.monitor.score_store import dump_scores, read_scores
from mach_spark.storage.locate import locate
from tests import fleets
from tests.monitor.test_sparse_counts import TABLE, between, flows, table
from tests.monitor.watching import DAY, raised, steps, time_of
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures"
FAULT = 6 * DAY + 11
END = FAULT + 24


@pytest.fixture(scope="module")
def troubled():
    """The CPU of h2 rises for good, and h5 stops."""
    rows = raised(steps(0, END), "h2", FAULT, END, by=90)
    return rows[(rows.host != "h5") | (rows.time < time_of(FAULT + 2))]


def critical_plots(directory):
    scores = read_scores(locate(directory / "scores"))
    critical = (incident for incident in scores.incidents if incident.severity == "critical")
    return {incident.hosts[0]: scores.plots[incident.id] for incident in critical}


def assert_extremes(envelope, values, width):
    """Compare with a series that is indexed by time."""
    groups = values.resample(width, origin=pd.Timestamp(envelope.times[0]))
    np.testing.assert_allclose(envelope.low, groups.min().reindex(envelope.times), rtol=1e-5)
    np.testing.assert_allclose(envelope.high, groups.max().reindex(envelope.times), rtol=1e-5)


@pytest.mark.parametrize("length", [5, 24, None])
def test_a_plot_has_the_real_values_of_four_days_however_windows_are_cut(
    tmp_path, troubled, length
):
    cuts = [0, *(range(FAULT - 2, END, length) if length else ()), END]
    for start, stop in pairwise(cuts):
        window = troubled[troubled.time.between(time_of(start), time_of(stop - 1))]
        detect(window, tmp_path, **({} if start else {"warm_up": 4 * DAY}))
    plots = critical_plots(tmp_path)
    assert set(plots) == {"h2", "h5"}
    assert plots["h2"].series == "h2/cpu"
    for host, plot in plots.items():
        values = troubled[troubled.host == host].set_index("time")[plot.series.split("/")[1]]
        assert plot.days.times[0] <= plot.span[0] - np.timedelta64(4, "D")
        assert plot.span[1] == plot.close_up.times[-1] == time_of(END - 1)
        assert_extremes(plot.days, values, "1h")
        assert_extremes(plot.close_up, values, "30min")


def test_a_plot_keeps_its_first_days_once_the_state_has_lost_them(tmp_path):
    rows = steps(0, 9 * DAY)
    rows = rows.assign(cpu=rows.cpu.where((rows.host != "h2") | (rows.time < time_of(5 * DAY)), 0))
    for start, stop in [(0, 5), (5, 6), (6, 8), (8, 9)]:
        detect(rows[rows.time.between(time_of(start * DAY), time_of(stop * DAY - 1))], tmp_path)
    days = critical_plots(tmp_path)["h2"].days
    assert len(days.times) > 7 * 24
    assert_extremes(days, rows[rows.host == "h2"].set_index("time").cpu, "1h")


def test_a_plot_has_the_levels_of_its_reason_and_stays_out_of_the_json(tmp_path, troubled):
    scores = detect(troubled, tmp_path).scores
    [change] = (incident for incident in scores.incidents if incident.hosts == ("h2",))
    reached, usual = scores.plots[change.id].levels
    assert f"up to {reached:.3g} " in change.reason
    assert f"above {usual:.3g} " in change.reason
    assert "close_up" not in json.dumps(dump_scores(scores))


@pytest.mark.parametrize("kept", [True, False])
def test_sparse_counts_plot_a_figure_of_the_source(monkeypatch, kept):
    if not kept:
        monkeypatch.setattr(sparse, "_MOST_PLOTTED_HOSTS", 100)
    scan = table(200, np.tile(np.arange(150), 8), np.repeat(np.arange(110, 118), 150))
    rows = pd.concat([flows(300, 120, 400), scan])
    scores = score(decompose(between(rows, 0, 105), (2, 2, 2), **TABLE), between(rows, 105, 120))
    worst = scores.incidents[0]
    plot = scores.plots[worst.id]
    assert (worst.severity, plot.series) == ("critical", "200/partners")
    partners = rows[rows.src == 200].groupby("time").dst.nunique()
    expected = partners.reindex(plot.days.times, fill_value=0).to_numpy(float, copy=True)
    if not kept:
        expected[:-15] = np.nan
    np.testing.assert_allclose(plot.days.high, expected, atol=1e-4)


def test_counted_rows_are_plotted_as_counts():
    random = np.random.default_rng(0)
    counts = random.poisson(2, (6, 300))
    counts[3, 270:285] += 60
    hosts, hours = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    rows = table(hosts, 0, hours).drop(columns="dst")
    options = {"modes": "src,time", "time_bucket": "1h", "count": True}
    model = decompose(between(rows, 0, 260), (1, 1), **options)
    scores = score(model, between(rows, 260, 300), per="src,time")
    days = scores.plots[scores.incidents[0].id].days
    first = (days.times[0] - rows.time.min()) // pd.Timedelta("1h")
    assert first <= 270 - SLOTS
    np.testing.assert_allclose(days.high, counts[3, first : first + len(days.high)], atol=1e-4)


def test_late_values_join_their_slots_and_do_not_turn_the_ring_back():
    recent = RecentValues.blank({"slots": SLOTS, "tail": 32, "hosts": 1, "series": 2})
    values = np.arange(3200.0)[:, None, None] * np.ones((1, 1, 2))
    blocks = np.arange(3200).reshape(-1, 32)
    for series in (0, 1):
        for block in blocks:
            recent.add(block, np.where(np.arange(2) == series, values[block], np.nan), Clock())
    for series in (0, 1):
        slots = recent.by_slot(0, series, Clock())
        np.testing.assert_array_equal(slots.low, slots.steps)
        np.testing.assert_array_equal(slots.high, np.minimum(slots.steps + 11, 3199))
        np.testing.assert_array_equal(recent.by_step(0, series).low, blocks[-1])


@pytest.mark.parametrize(("name", "start"), [("detector-2", 140), ("detector-3", 240)])
def test_an_earlier_state_starts_with_no_days_and_makes_none_up(x, name, start):
    x = fleets.spiked(x, "h1", "disk", slice(start + 5, start + 20))
    x[5:] = x[:, 2:] = np.nan
    scores = score(STORED / name, fleets.rows(x, start, start + 30))
    [plot] = (plot for plot in scores.plots.values() if plot.series == "h1/disk")
    times = plot.days.times[np.isfinite(plot.days.high)]
    assert fleets.TIMES[start - 48] <= times[0] <= fleets.TIMES[start]
    values = pd.Series(x[1, 1], fleets.TIMES).reindex(plot.close_up.times).to_numpy()
    present = np.isfinite(plot.close_up.high)
    np.testing.assert_allclose(plot.close_up.high[present], values[present], rtol=1e-5)


def test_a_stored_state_and_stored_plots_have_their_values():
    """Three hosts of `steps` went through `detect`, up to the step 216, with h2's CPU raised."""
    rows = raised(steps(0, 240, ("h0", "h1", "h2")), "h2", 200, 240, by=90)
    values = rows[rows.host == "h2"].set_index("time").cpu
    stored = critical_plots(STORED / "plots-1")["h2"]
    assert_extremes(stored.days, values[: time_of(215)], "1h")
    scores = score(STORED / "plots-1" / "model", rows[rows.time >= time_of(216)])
    days = scores.plots[scores.incidents[0].id].days
    assert_extremes(days, values, "1h")


def test_only_so_many_plots_are_kept_and_the_latest_come_first(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "MOST_CRITICAL_PLOTS", 2)
    monkeypatch.setattr(results, "MOST_OTHER_PLOTS", 0)
    rows = steps(0, 7 * DAY)
    for number in range(4):
        rows = raised(rows, f"h{number}", (3 + number) * DAY, (3 + number) * DAY + 10, by=90)
    detect(rows[rows.time < time_of(5 * DAY)], tmp_path, warm_up=2 * DAY)
    detect(rows[rows.time >= time_of(5 * DAY)], tmp_path)
    plots = read_scores(locate(tmp_path / "scores")).plots
    assert sorted(plot.series for plot in plots.values()) == ["h2/cpu", "h3/cpu"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The days before are not kept for 2 critical incidents" in page
