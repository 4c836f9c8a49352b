"""Hosts with different series: the same scores as a dense detector's, in less memory."""

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark.errors import InputError
from tests.support import ROOT

STEPS = 420
TIMES = pd.date_range("2024-03-01", periods=STEPS, freq="1min")
RAGGED = {"host_label": "instance", "time_bucket": "1m", "ranks": (2, 2, 2), "warm_up": 200}
DENSE = RAGGED | {"host_label": None, "modes": "instance,metric,time"}


def fleet(hosts=24, private=4):
    """Synthetic hosts with two shared series and some of their own. A few things go wrong."""
    random = np.random.default_rng(0)
    wave = np.sin(np.arange(STEPS) / 9)
    series = {}
    for host in range(hosts):
        for name in ["cpu", "load", *(f'disk{{id="{host}-{disk}"}}' for disk in range(private))]:
            series[f"n{host:02}", name] = 20 + 2 * wave + random.normal(size=STEPS)
    series["n03", 'disk{id="3-1"}'][300:330] += 60
    series["n07", "cpu"][250:280] += 60
    series["n09", 'disk{id="9-0"}'][350:] = np.nan
    series["n05", 'disk{id="new"}'] = np.where(np.arange(STEPS) < 270, np.nan, series["n05", "cpu"])
    for host, name in series:
        if host == "n11":
            series[host, name][380:] = np.nan
    table = pd.DataFrame(series, index=TIMES.rename("time"))
    table.columns.names = ["instance", "metric"]
    return table.unstack().rename("value").dropna().reset_index()


def watch(rows, directory, cuts=(), **options):
    """Give the rows in windows; return the last result, all scores and the incidents."""
    for _, window in rows.groupby(np.searchsorted(TIMES[list(cuts)], rows.time, side="right")):
        result = mach_spark.detect(window, directory, **options)
    scores = pd.read_parquet(directory / "scores").sort_values(["time", "instance"])
    incidents = pd.read_parquet(directory / "incidents.parquet").sort_values("id")
    return result, scores.reset_index(drop=True), incidents.reset_index(drop=True)


def assert_same(found, expected):
    (result, scores, incidents), (other, other_scores, other_incidents) = found, expected
    np.testing.assert_allclose(scores.score, other_scores.score, rtol=2e-3)
    alerts = scores.alert
    assert list(map(list, scores.culprits[alerts])) == list(
        map(list, other_scores.culprits[alerts])
    )
    columns = ["id", "instance", "start", "end", "severity", "reason"]
    pd.testing.assert_frame_equal(incidents[columns], other_incidents[columns])
    assert result.scores.silent == other.scores.silent


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return watch(fleet(), tmp_path_factory.mktemp("ragged"), **RAGGED)


def test_the_planted_faults_are_found(whole):
    result, _, incidents = whole
    critical = incidents[incidents.severity == "critical"]
    assert sorted(critical.instance) == ["n03", "n07", "n11"]
    assert critical.set_index("instance").culprits["n03"][0] == 'disk{id="3-1"}'
    assert [gap.label for gap in result.scores.silent] == ["n11", 'n09/disk{id="9-0"}']
    assert result.model.detector.record["listed"] == 24 * 6 + 1


@pytest.mark.parametrize("private", [4, 2], ids=["wide", "narrow enough for correlations"])
def test_the_scores_are_those_of_a_dense_detector(tmp_path, private):
    rows = fleet(private=private)
    found = watch(rows, tmp_path / "ragged", **RAGGED)
    expected = watch(rows, tmp_path / "dense", **DENSE)
    assert expected[0].model.detector.record["kind"] == "dense"
    assert_same(found, expected)


def test_neither_windows_nor_the_engine_change_the_scores(whole, tmp_path, engine):
    assert_same(watch(fleet(), tmp_path, (260, 301, 385), **RAGGED, engine=engine), whole)


def test_retention_drops_the_state_of_retired_series(whole, tmp_path):
    found = watch(fleet(), tmp_path, (260, 340, 395), **RAGGED, keep=40)
    assert found[0].model.detector.record["listed"] == 24 * 6 + 1 - 5  # the disks of n09 and n11
    latest = whole[1].tail(len(found[1]))
    same_series = (latest.instance != "n09").to_numpy()  # A score is a mean over a host's series.
    np.testing.assert_allclose(found[1].score[same_series], latest.score[same_series], rtol=2e-3)


def test_learnt_values_can_be_scored_again(whole):
    rows = fleet()
    scores = mach_spark.score(whole[0].model, rows[rows.time.between(TIMES[290], TIMES[340])])
    assert scores.incidents[0].culprits[0] == 'disk{id="3-1"}'


def test_memory_follows_the_series_that_exist(tmp_path):
    rows = fleet(hosts=100, private=8)
    rows = rows[rows.time < TIMES[230]]
    with pytest.raises(InputError, match="watching 80,200 series"):
        mach_spark.detect(rows, tmp_path / "dense", **DENSE, memory="1g")
    assert mach_spark.detect(rows, tmp_path / "ragged", **RAGGED, memory="1g").scores.rows == 3000


def test_a_stored_state_goes_on_with_its_open_incident():
    """It is of `fleet(hosts=12, private=2)`'s first four hosts, up to step 310."""
    rows = fleet(hosts=12, private=2)
    rows = rows[(rows.instance < "n04") & (rows.time >= TIMES[310])]
    [incident] = mach_spark.score(ROOT / "tests/fixtures/ragged-detector-3", rows).incidents
    assert (incident.hosts, incident.start) == (("n03",), str(TIMES[300]))
    assert (incident.severity, incident.culprits) == ("critical", ('disk{id="3-1"}',))
