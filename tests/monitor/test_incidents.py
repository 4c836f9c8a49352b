import itertools

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark import score
from mach_spark.models.baseline import AlertRuns
from mach_spark.monitor.detector.findings import joined_runs
from mach_spark.monitor.detector.judging import LULL
from mach_spark.monitor.results import MOST_INCIDENTS, Incident, Scores
from mach_spark.monitor.score_store import read_scores
from mach_spark.storage.locate import locate
from tests.fleets import DAY, rows


def alerts_in(scores, threshold, first):
    step, host = np.nonzero(scores > threshold)
    runs = AlertRuns.blank(n=len(step), b=3)
    runs.host, runs.peak = host, scores[step, host]
    runs.first = runs.last = runs.peak_step = first + step
    return runs


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.floats(0.5, 1), st.sets(st.integers(1, 79), max_size=8))
def test_runs_of_alerts_are_the_same_however_time_is_cut(seed, threshold, cuts):
    scores, expected = np.random.default_rng(seed).random((80, 7)), []
    for host, own in enumerate(scores.T):
        steps = np.flatnonzero(own > threshold)
        for run in filter(len, np.split(steps, np.flatnonzero(np.diff(steps) > LULL + 1) + 1)):
            expected.append((host, run[0], run[-1], own[run].max()))
    spans = itertools.pairwise([0, *sorted(cuts), 80])
    runs = joined_runs([joined_runs([alerts_in(scores[a:b], threshold, a)]) for a, b in spans])
    assert list(zip(runs.host, runs.first, runs.last, runs.peak, strict=True)) == expected


def test_all_incidents_are_stored_as_a_table(x, model, tmp_path):
    x = x.copy()
    for number in range(60):
        x[number % 10, number % 5, 3 * DAY + 4 * number] += 5 * x.std()
    scores = score(model, rows(x, 3 * DAY), output=tmp_path / "scores")
    table = pd.read_parquet(tmp_path / "scores" / "_incidents.parquet")
    assert len(table) == scores.incident_count > MOST_INCIDENTS == len(scores.incidents)
    assert table.peak.is_monotonic_decreasing
    assert list(table.host) == [own.labels["host"] for own in scores.all_incidents]
    assert read_scores(locate(tmp_path / "scores")) == scores
    assert len(pd.read_parquet(tmp_path / "scores")) == scores.rows


def test_results_read_well_and_keep_labels_as_text():
    incident = Incident({"status": "<b>"}, "3", "4", 2, 7.123, ("cpu",), None, ("<b>", "x"))
    scores = Scores(("status", "time"), "time", 2.0, 1200, 2, 1, (incident,), (), {})
    assert repr(incident) == "<Incident: status <b> with x, 3 for 2 steps: cpu; peak 7.12>"
    assert repr(scores).splitlines() == [
        "Scores",
        "  scores     1,200, per status, time",
        "  alerts     2 above 2, in 1 incident",
        "  worst      7.12   status <b> with x, 3 for 2 steps: cpu",
    ]
    assert "<td>status &lt;b&gt; with x</td>" in incident._repr_html_() in scores._repr_html_()
    assert scores.incident_table["status_label"].to_pylist() == ["<b>"]
