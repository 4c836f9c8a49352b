from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mach_spark.monitor import score_spans
from mach_spark.monitor.score_spans import COLUMNS, ROWS, condensed, stored_spans
from mach_spark.report.heat_map import summarize_scores
from mach_spark.report.score_plots import heat_map
from mach_spark.storage.locate import locate
from mach_spark.tensor.layout import Axis

STEPS = 3 * COLUMNS
TIMES = {
    "dates": pd.date_range("2024-03-01", periods=STEPS, freq="5min", unit="us"),
    "numbers": 7 * np.arange(-20, STEPS - 20),
    "text": [f"w{n:04}" for n in range(STEPS)],
}


def spans_of(directory, scores, times):
    cells = pd.MultiIndex.from_product([range(len(scores)), times], names=["host", "time"])
    rows = pd.DataFrame({"score": scores.ravel()}, cells).dropna().reset_index()
    rows = rows.assign(alert=rows.score > 2).sample(frac=1, random_state=0)
    for part in range(2):
        rows.iloc[part::2].to_parquet(directory / f"part-{part}.parquet", index=False)
    rows[:0].to_parquet(directory / "part-2.parquet", index=False)
    summary = SimpleNamespace(per=("host", "time"), time="time", rows=len(rows), threshold=2)
    return stored_spans([locate(directory)], summary)


def surveyed(directory, scores, times):
    overview = summarize_scores(spans_of(directory, scores, times), 2)
    return overview.worst, overview.heat


@pytest.mark.parametrize("kind", TIMES)
def test_cells_keep_the_highest_score_of_the_worst_hosts_and_of_the_rest(
    tmp_path, monkeypatch, kind
):
    monkeypatch.setattr(score_spans, "_BATCH", 1000)
    scores = np.random.default_rng(0).random((ROWS + 9, STEPS))
    scores[44, 500:503], scores[3, -1], scores[44, :30] = 5, 9, np.nan
    worst, heat = surveyed(tmp_path, scores, TIMES[kind])
    assert [(o.label, o.alerts, o.peak) for o in worst[:2]] == [("44", 3, 5), ("3", 1, 9)]
    shown, binned = list(map(int, heat.labels)), scores.reshape(-1, COLUMNS, 3).max(axis=2)
    np.testing.assert_array_equal(heat.grid[:-1], binned[shown])
    np.testing.assert_array_equal(heat.grid[-1], np.delete(binned, shown, 0).max(axis=0))
    assert "the other 9" in heat_map(heat, 2, Axis.of("time", heat.ends))


@pytest.mark.parametrize("kind", TIMES)
def test_condensed_scores_give_the_same_hosts_and_alerts(tmp_path, kind):
    scores = np.random.default_rng(0).random((20 * ROWS, STEPS))
    scores[np.arange(60), 15 * np.arange(60)] = 3 + np.arange(60)
    read = spans_of(tmp_path, scores, TIMES[kind])
    few = condensed(read)
    assert len(few) < scores.size / 10
    exact, rough = (summarize_scores(source, 2) for source in (read, lambda: iter([few])))
    assert (rough.hosts, rough.alerting, rough.worst) == (20 * ROWS, 60, exact.worst)
    assert (rough.heat.grid >= exact.heat.grid).all()
    alerts = exact.heat.grid > 2
    near = alerts | np.roll(alerts, 1, axis=1) | np.roll(alerts, -1, axis=1)
    assert not (rough.heat.grid > 2)[~near].any()


def test_a_score_at_the_threshold_is_not_coloured_as_an_alert(tmp_path):
    _, heat = surveyed(tmp_path, np.array([[2, 2 + 1e-12, 2]]), TIMES["dates"][:3])
    assert np.sign(heat.grid - 2).tolist() == [[-1, 1, -1]]


@pytest.mark.parametrize("steps", [1, 5])
def test_few_hosts_keep_their_order_and_few_steps_their_own_columns(tmp_path, steps):
    scores = np.random.default_rng(0).random((12, steps))
    _, heat = surveyed(tmp_path, scores, TIMES["dates"][:steps])
    assert heat.labels == [str(n) for n in range(12)]
    np.testing.assert_array_equal(heat.grid, scores)
