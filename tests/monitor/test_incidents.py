import itertools

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark import score
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.findings import AlertRuns, rows_of
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.grouping import track_incidents
from mach_spark.monitor.results import MOST_INCIDENTS, SEVERITIES, Incident, Scores
from mach_spark.monitor.score_labels import ScoreLabels
from mach_spark.monitor.score_store import read_scores
from mach_spark.storage.locate import locate
from tests.fleets import DAY, rows


def listed_runs(model, scores, threshold, cuts):
    """Return each incident's (host, first, last, peak) of runs, as it was last listed."""
    layout = model.layout
    carried = AlertRuns.blank(rows_of(0))
    incidents = {}
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(scores)]):
        step, host = np.nonzero(scores[start:stop] > threshold)
        runs = AlertRuns.at(start + step, host)
        runs.peak = scores[start + step, host]
        runs.onset[:, 0] = host % 2
        steps = np.arange(start, stop)
        times = layout.time_axis.with_labels(layout.time_axis.at(steps))
        labels = ScoreLabels(layout.axes, Roles.of(layout), (), times, steps, 0)
        listed, carried = track_incidents(carried, runs.unbroken(), labels, stop)
        for incident in set(listed.incident):
            members = listed.take(np.flatnonzero(listed.incident == incident))
            columns = members.host, members.first, members.last, members.peak
            incidents[incident] = sorted(zip(*columns, strict=True))
    return incidents


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.floats(0.5, 1), st.sets(st.integers(1, 79), max_size=8))
def test_incidents_and_their_ids_are_the_same_however_time_is_cut(model, seed, threshold, cuts):
    scores = np.random.default_rng(seed).random((80, 7))
    expected = []
    for host, of_host in enumerate(scores.T):
        steps = np.flatnonzero(of_host > threshold)
        pauses = np.flatnonzero(np.diff(steps) > constants.BRIEF + 1) + 1
        for run in filter(len, np.split(steps, pauses)):
            expected.append((host, run[0], run[-1], of_host[run].max()))
    incidents = listed_runs(model, scores, threshold, cuts)
    assert sorted(itertools.chain(*incidents.values())) == expected
    assert incidents == listed_runs(model, scores, threshold, [])


def test_all_incidents_are_stored_as_a_table(x, model, tmp_path):
    x = x.copy()
    for number in range(60):
        x[number % 10, number % 5, 3 * DAY + 4 * number] += 5 * x.std()
    scores = score(model, rows(x, 3 * DAY), output=tmp_path / "scores")
    table = pd.read_parquet(tmp_path / "scores" / "_incidents.parquet")
    assert len(table) == scores.incident_count > MOST_INCIDENTS == len(scores.incidents)
    assert table.severity.map(SEVERITIES.index).is_monotonic_increasing
    assert table.groupby("severity").peak.is_monotonic_decreasing.all()
    assert list(table.host) == [own.labels["host"] for own in scores.all_incidents]
    assert read_scores(locate(tmp_path / "scores")) == scores
    assert len(pd.read_parquet(tmp_path / "scores")) == scores.rows


def test_results_read_well_and_keep_labels_as_text():
    incident = Incident({"status": "<b>"}, "3", "4", 2, 7.123, ("cpu",), None, ("<b>", "x"))
    scores = Scores(("status", "time"), "time", 2.0, 1200, 2, 1, (incident,), (), {})
    assert repr(incident) == "<Incident, info: status <b> with x, 3 for 2 steps: cpu>"
    assert repr(scores).splitlines() == [
        "Scores",
        "  scores     1,200, per status, time",
        "  alerts     2 above 2",
        "  incidents  0 critical, 0 warning, 1 info",
        "  info       status <b> with x, 3 for 2 steps: cpu",
    ]
    assert "<td>status &lt;b&gt; with x</td>" in incident._repr_html_() in scores._repr_html_()
    assert scores.incident_table["status_label"].to_pylist() == ["<b>"]
