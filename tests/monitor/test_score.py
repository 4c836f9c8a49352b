import json

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError, score
from mach_spark.api.score import score_frame
from mach_spark.cli import main
from mach_spark.monitor.results import Silence
from tests import fleets
from tests.comparing import contents
from tests.fleets import DAY, HOSTS, METRICS, TIMES, assert_same_scores, day, rows, spiked

NEW = 3 * DAY


def test_consecutive_alerts_are_one_incident_with_its_culprit(x, model):
    x = spiked(x, "h4", "disk", slice(NEW + 40, NEW + 46))
    scores = score(model, rows(x, NEW))
    worst = scores.incidents[0]
    assert (worst.labels, worst.steps, worst.culprits) == ({"host": "h4"}, 6, ("disk",))
    assert (worst.start, worst.end) == (str(TIMES[NEW + 40]), str(TIMES[NEW + 45]))
    table = scores.table.to_pandas()
    assert list(table) == ["host", "time", "score", "alert", "culprits"]
    assert (scores.rows, scores.alerts) == (len(table), table.alert.sum())
    assert table.alert.equals(table.score > scores.threshold)
    assert set(table.host[table.alert]) == {"h4"}
    steps = TIMES.get_indexer(worst.trace.times)
    assert worst.trace.series == "h4/disk"
    np.testing.assert_allclose(worst.trace.actual, x[4, 1, steps])


def test_every_row_of_ordinary_data_is_scored_and_none_alerts(x, model):
    scores = score(model, rows(x))
    assert (scores.rows, scores.alerts) == (len(HOSTS) * len(TIMES), 0)
    assert (scores.silent, scores.unknown) == ((), {})
    assert scores.table["score"].to_numpy().mean() == pytest.approx(1, abs=0.1)


def test_the_threshold_can_be_set(x, model):
    scores = score(model, day(x, 3), threshold=0)
    assert (scores.alerts, scores.incident_count) == (len(HOSTS) * DAY, 1)


@pytest.mark.parametrize(
    ("per", "count", "worst", "culprit"),
    [
        ("host", 10, {"host": "h4"}, ["disk"]),
        ("time", DAY, {"time": TIMES[NEW + 7]}, ["h4/disk"]),
        (
            "time,metric,host",
            50 * DAY,
            {"time": TIMES[NEW + 7], "metric": "disk", "host": "h4"},
            [],
        ),
    ],
)
def test_scores_per_other_modes(x, model, per, count, worst, culprit):
    table = score(model, day(spiked(x, "h4", "disk", NEW + 7), 3), per=per).table.to_pandas()
    top = table.loc[table.score.idxmax()]
    assert (len(table), list(table)[:-3]) == (count, per.split(","))
    assert (top[list(worst)].to_dict(), list(top.culprits)) == (worst, culprit)


def test_the_units_of_a_standardized_series_do_not_matter(x):
    x = spiked(x, "h4", "disk", NEW + 7)
    other = (
        x * np.logspace(-6, 9, len(METRICS))[:, None] + np.logspace(-5, 10, len(METRICS))[:, None]
    )
    plain, scaled = (
        score(fleets.trained(own, standardize="host,metric"), day(own, 3)) for own in (x, other)
    )
    assert_same_scores(scaled.table, plain.table, 1e-5)
    trace = scaled.incidents[0].trace
    np.testing.assert_allclose(trace.actual, other[4, 1, TIMES.get_indexer(trace.times)])


def test_scores_do_not_depend_on_memory_or_row_order(x, model):
    x = spiked(x, "h4", "disk", slice(330, 450))
    x[7, :, 550:] = x[2, :, 100:400:3] = np.nan
    whole = score(model, rows(x))
    tiled = score(model, rows(x).sample(frac=1, random_state=0), memory="3m")
    assert_same_scores(tiled.table, whole.table)
    assert (tiled.incident_count, tiled.silent) == (whole.incident_count, whole.silent)


@pytest.mark.spark
def test_spark_gives_the_local_scores(x, model, spark, tmp_path):
    day(spiked(x, "h4", "disk", NEW + 7), 3).to_parquet(tmp_path / "day.parquet")
    local = score(model, tmp_path / "day.parquet", engine="local")
    remote = score(model, tmp_path / "day.parquet", engine="spark", output=tmp_path / "scores")
    assert_same_scores(pd.read_parquet(tmp_path / "scores"), local.table)
    assert remote.incidents[0].trace.actual == local.incidents[0].trace.actual


@pytest.mark.spark
def test_a_spark_frame_gives_a_spark_frame(x, model, spark):
    table = day(spiked(x, "h4", "disk", NEW + 7), 3)
    frame = score_frame(model, spark.createDataFrame(table.astype({"time": str})))
    found = frame.toPandas()
    frame.unpersist()
    expected = score(model, table).table.to_pandas()
    assert_same_scores(found.astype({"time": expected.time.dtype}), expected)


def test_silent_and_unknown_hosts_are_reported(x, model):
    x = x.copy()
    x[1, :, NEW:] = x[2, :, NEW + 80 :] = x[3, :, NEW + 20 : NEW + 60] = np.nan
    x[5, :, NEW + 3 :: 4] = x[5, :, NEW + 2 :: 4] = x[5, :, NEW + 1 :: 4] = np.nan  # its usual gaps
    table = day(x, 3).replace({"host": {"h9": "newcomer"}})
    scores = score(model, table)
    since = {"h2": NEW + 80, "h1": NEW, "h9": NEW}  # the latest first
    assert scores.silent == tuple(Silence("host", h, str(TIMES[n])) for h, n in since.items())
    assert scores.unknown == {"host": ["newcomer"]}
    assert scores.table["host"].to_pylist().count("newcomer") == DAY


def test_an_updated_model_remembers_who_is_silent(x, model):
    x = x.copy()
    x[1, :, NEW + 50 :] = x[2, :, 4 * DAY :] = np.nan
    updated = mach_spark.update(model, day(x, 3)).model
    one_step = score(updated, rows(x, 4 * DAY, 4 * DAY + 1))
    assert one_step.silent == (Silence("host", "h1", str(TIMES[NEW + 50])),)


def test_a_count_that_drops_to_nothing_is_an_incident():
    random = np.random.default_rng(0)
    counts = random.poisson(np.full((6, 4, 300), 30))
    counts[2, :, 280:285] = 0
    cells = np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0)
    events = pd.DataFrame(cells, columns=["i1", "i2", "step"])
    modes = list(events)
    model = mach_spark.decompose(events[events.step < 250], (1, 1, 1), modes=modes, count=True)
    scores = score(model, events[events.step >= 250])
    worst = scores.incidents[0]
    assert (worst.labels, worst.start, worst.end) == ({"i1": "2"}, "280", "284")
    assert scores.rows == 6 * 50


@pytest.mark.parametrize("options", [{"ranks": (3, 3, "all")}, {"missing": "ignore"}])
def test_other_kinds_of_model_find_the_spike(x, options):
    scores = score(fleets.trained(x, **options), day(spiked(x, "h4", "disk", NEW + 7), 3))
    worst = scores.incidents[0]
    assert (worst.labels, worst.start) == ({"host": "h4"}, str(TIMES[NEW + 7]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table, {"per": "rack"}, "rack"),
        (lambda table: table, {"threshold": "high"}, "`threshold`"),
        (lambda table: table, {"threshold": -1}, "`threshold`"),
        (lambda table: table.drop(columns="metric"), {}, "metric"),
        (lambda table: table.assign(value=np.inf), {}, "inf"),
        (lambda table: table[:0], {}, "empty|no rows"),
    ],
)
def test_bad_input_writes_nothing(x, model, tmp_path, change, options, message):
    with pytest.raises(InputError, match=message):
        score(model, change(day(x, 3)), output=tmp_path / "scores", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_prints_incidents_and_keeps_earlier_scores(x, saved, tmp_path, capsys):
    day(spiked(x, "h4", "disk", NEW + 7), 3).to_csv(tmp_path / "day.csv", index=False)
    command = ["score", str(saved), str(tmp_path / "day.csv"), "--output", str(tmp_path / "out")]
    assert main(command) == 0
    assert f"host h4, {TIMES[NEW + 7]} for 1 step: disk" in capsys.readouterr().out
    before = contents(tmp_path / "out")
    assert main([*command, "--threshold", "0"]) == 2
    assert contents(tmp_path / "out") == before
    assert main([*command, "--threshold", "0", "--overwrite", "--json"]) == 0
    alerts = json.loads(capsys.readouterr().out)["alerts"]
    assert alerts == pd.read_parquet(tmp_path / "out").alert.sum() == len(HOSTS) * DAY
