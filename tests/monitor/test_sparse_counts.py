"""Synthetic flows, source x destination x time, of which nearly all cells are zero."""

import numpy as np
import pandas as pd
import pytest

from mach_spark import decompose, score, update
from tests.fleets import assert_same_scores

START = pd.Timestamp("2025-03-01")
TABLE = {"modes": "src,dst,time", "time_bucket": "1h", "count": True}


def flows(hosts, steps, per_step):
    """Busy and quiet sources, each with a few usual destinations."""
    random, count = np.random.default_rng(0), steps * per_step
    src = np.r_[np.arange(hosts), (hosts * random.random(count - hosts) ** 3).astype(int)]
    dst = (src * 7919 + random.geometric(0.2, count) * 101) % hosts
    return table(src, dst, random.integers(0, steps, count))


def table(src, dst, hour):
    src, dst, hour = np.broadcast_arrays(src, dst, hour)
    return pd.DataFrame({"src": src, "dst": dst, "time": START + pd.to_timedelta(hour, "h")})


def between(rows, start, stop):
    hours = (rows.time - START) // pd.Timedelta("1h")
    return rows[(hours >= start) & (hours < stop)]


@pytest.fixture(scope="module")
def rows():
    return flows(300, 150, 400)


@pytest.fixture(scope="module")
def model(rows):
    return decompose(between(rows, 0, 60), (2, 2, 2), **TABLE)


def test_a_scanner_ranks_first_among_30000_sources():
    rows = flows(30_000, 48, 10_000)
    model = decompose(between(rows, 0, 36), (2, 2, 2), memory="3g", **TABLE)
    scanner = model.labels[0][20_000]
    today = pd.concat([between(rows, 36, 48), table(scanner, np.arange(29_850, 30_150), 40)])
    scores = score(model, today, memory="3g")
    assert scores.incidents[0].labels == {"src": str(scanner)}
    assert scores.incidents[0].start == "2025-03-02 16:00:00"
    assert scores.alerts < 1e-4 * scores.rows
    assert scores.rows < 2 * len(today)


def test_ordinary_flows_score_about_one(rows, model):
    scores = score(model, between(rows, 60, 150))
    assert scores.alerts == 0
    assert np.median(scores.table["score"]) == pytest.approx(1, abs=0.15)


def test_a_busy_source_that_stops_and_a_flood_on_one_pair_alert(rows, model):
    today = between(rows, 60, 150)
    today = today.drop(between(today[today.src == 0], 100, 104).index)
    scores = score(model, pd.concat([today, table(200, np.full(500, 17), 120)]))
    found = {own.hosts: (own.first_step, own.steps, own.culprits) for own in scores.incidents}
    assert found == {("0",): (100, 4, ()), ("200",): (120, 1, ("17",))}


def test_scores_per_destination_find_one_that_all_contact(rows, model):
    today = pd.concat([between(rows, 60, 150), table(np.arange(200), 17, 120)])
    assert score(model, today, per="dst,time").incidents[0].labels == {"dst": "17"}


def test_scores_per_entry(rows, model):
    today = pd.concat([between(rows, 60, 70), table(200, np.full(500, 17), 65)])
    found = score(model, today, per="src,dst,time").table.to_pandas()
    assert len(found) == len(today.drop_duplicates())
    assert found.loc[found.alert, ["src", "dst"]].to_numpy().tolist() == [[200, 17]]


def test_windows_give_the_scores_of_one_pass(rows, model):
    rows = pd.concat([rows, table(200, np.arange(100), 120)])
    whole, parts = score(model, between(rows, 60, 150)).table.to_pandas(), []
    for start, stop in [(60, 61), (61, 100), (100, 121), (121, 150)]:
        parts.append(score(model, between(rows, start, stop)).table.to_pandas())
        model = update(model, between(rows, start, stop)).model
    assert_same_scores(pd.concat(parts), whole)
