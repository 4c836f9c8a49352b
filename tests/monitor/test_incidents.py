import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.monitor.detector.tiles import MOST_CULPRITS, TileScores
from mach_spark.monitor.incidents import combine, find_alerts
from mach_spark.monitor.results import MOST_INCIDENTS


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.floats(0, 1), st.sets(st.integers(1, 79), max_size=8))
def test_runs_of_alerts_are_the_same_however_time_is_cut(seed, threshold, cuts):
    random = np.random.default_rng(seed)
    scores = np.where(random.random((80, 7)) < 0.1, np.nan, random.random((80, 7)))
    expected = []
    for group, own in enumerate(scores.T):
        for alert, run in itertools.groupby(range(80), lambda n, own=own: own[n] > threshold):
            if alert and (steps := list(run)):
                expected.append((own[steps].max(), group, steps[0], steps[-1]))

    culprits = np.zeros((*scores.shape, MOST_CULPRITS), np.int32)
    spans = itertools.pairwise([0, *sorted(cuts), 80])
    tiles = [TileScores(a, scores[a:b], culprits[a:b]) for a, b in spans]
    found = combine([find_alerts(tile, threshold, joinable=True) for tile in tiles])
    worst = found.runs[["peak", "group", "first", "last"]].tolist()
    assert worst == sorted(expected, reverse=True)[:MOST_INCIDENTS]
    assert len(worst) + found.others == len(expected)
    assert (found.rows, found.alerts) == (np.isfinite(scores).sum(), (scores > threshold).sum())
