"""One command from a table to its incidents, which carries on with each next window."""

import json
import shlex
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, decompose, detect, load, score
from mach_spark.cli import main
from tests import fleets
from tests.comparing import assert_same_model, contents
from tests.fleets import DAY, HOSTS, TIMES, assert_same_scores, day, rows, spiked

SPIKES = {("h4", str(TIMES[2 * DAY + 7])), ("h7", str(TIMES[3 * DAY + 50]))}


pytestmark = pytest.mark.usefixtures("plain_report")


@pytest.fixture(scope="module")
def x():
    return spiked(spiked(fleets.values(), "h4", "disk", 2 * DAY + 7), "h7", "cpu", 3 * DAY + 50)


@pytest.fixture
def out(x, tmp_path):
    detect(rows(x, 0, 3 * DAY), tmp_path / "out")
    return tmp_path / "out"


def stored(directory):
    return pd.read_parquet(directory / "scores").drop(columns="batch")


def worst(result):
    incident = result.scores.incidents[0]
    return incident.labels["host"], incident.start


def test_each_step_after_the_warm_up_is_scored_once(x, tmp_path):
    first = detect(rows(x, 0, 3 * DAY), tmp_path)
    later = detect(rows(x, 3 * DAY - 9, 4 * DAY), tmp_path)
    assert {worst(first), worst(later)} == SPIKES
    assert (first.warm_up, later.warm_up, later.late) == (DAY, 0, 9 * 50)
    table = stored(tmp_path)
    assert list(table) == ["host", "time", "score", "alert", "culprits"]
    assert sorted(zip(table.host, table.time, strict=True)) == [
        (host, time) for host in HOSTS for time in TIMES[DAY : 4 * DAY]
    ]
    assert load(tmp_path / "model").fit.entries == 50 * 4 * DAY


def test_every_spike_in_the_table_itself_is_an_incident(tmp_path):
    """Three days of a dozen hosts, each of which has one spike on the third."""
    random, times = np.random.default_rng(0), pd.date_range("2024-03-01", periods=144, freq="30min")
    cycle = 1 + 0.3 * np.sin(np.arange(144) * np.pi / 24) + 0.02 * random.normal(size=(12, 3, 144))
    values = cycle * np.array([35, 500, 4800])[:, None]
    values[np.arange(12), 0, 96 + 4 * np.arange(12)] += 40
    labels = [[f"web-{n}" for n in range(12)], ["cpu", "rps", "mem"], times]
    index = pd.MultiIndex.from_product(labels, names=["host", "metric", "time"])
    found = detect(pd.DataFrame({"value": values.ravel()}, index), tmp_path).scores.incidents
    assert {(own.hosts, own.start, own.steps, own.culprits) for own in found} == {
        ((f"web-{n}",), str(times[96 + 4 * n]), 1, ("cpu",)) for n in range(12)
    }


def test_a_score_depends_on_no_later_step(x, tmp_path):
    changed = x.copy()
    changed[..., 2 * DAY + 8 :] *= 100
    for name, own in ("a", x), ("b", changed):
        detect(rows(own, 0, 3 * DAY), tmp_path / name)
    a, b = (stored(tmp_path / name) for name in "ab")
    assert_same_scores(a[a.time < TIMES[2 * DAY + 8]], b[b.time < TIMES[2 * DAY + 8]])


def test_an_outage_is_one_incident_across_windows(x, out):
    x = spiked(x, "h2", "swap", slice(3 * DAY + 10, None))
    for start in range(3 * DAY, 3 * DAY + 40, 8):
        [incident] = detect(rows(x, start, start + 8), out).scores.incidents or [None]
    assert (incident.start, incident.steps, incident.status) == (
        str(TIMES[3 * DAY + 10]),
        30,
        "open",
    )
    table = pd.read_parquet(out / "incidents.parquet")
    assert table[table.host == "h2"].steps.tolist() == [30]


def test_a_repeated_window_changes_nothing_and_has_its_first_scores(x, out):
    runs = [detect(day(x, number), out) for number in (3, 4)]
    before = contents(out)
    for number, first in zip((3, 4), runs, strict=True):
        again = detect(day(x, number), out)
        assert (again.repeated, again.entries, again.scores) == (True, 0, first.scores)
        assert again.batch == first.batch
    assert detect(rows(x, 5, 9), out).scores is None
    assert contents(out) == before


def test_windows_that_are_cut_inside_buckets_score_like_whole_ones(x, tmp_path):
    table = rows(x, 0, 2 * DAY)
    parts = [table.assign(time=table.time + pd.Timedelta(minutes=5 * n)) for n in range(3)]
    table = pd.concat(part.assign(value=part.value + n) for n, part in enumerate(parts))
    for name, minutes in ("whole", 0), ("cut", 5):
        edges = [TIMES[0], *TIMES[[120, 121, 150]] + pd.Timedelta(minutes=minutes), TIMES[-1]]
        for start, stop in pairwise(edges):
            window = table[table.time.between(start, stop, "left")]
            detect(window, tmp_path / name, time_bucket="15min", warm_up="1d")
    assert_same_scores(stored(tmp_path / "cut"), stored(tmp_path / "whole"))
    assert_same_model(load(tmp_path / "cut" / "model"), load(tmp_path / "whole" / "model"))


def test_a_short_first_window_is_all_warm_up(x, tmp_path):
    first = detect(rows(x, 0, 20), tmp_path, threshold=7, per="metric,time", normal_after=9)
    assert (first.scores.rows, first.warm_up) == (0, 20)
    assert "went to the warm-up" in first.notes[-1]
    later = detect(rows(x, 20, DAY), tmp_path).scores
    assert (later.threshold, later.per, later.rows) == (7, ("metric", "time"), 5 * (DAY - 20))
    assert load(tmp_path / "model").detector.record["numbers"]["normal_after"] == 9


def test_a_warm_up_in_which_nothing_varies_is_refused(x, tmp_path):
    x = np.where(np.arange(x.shape[2]) < DAY, 1.0, x)
    with pytest.raises(InputError, match="first 96 steps; give a longer `warm_up`"):
        detect(rows(x, 0, 3 * DAY), tmp_path)
    assert detect(rows(x, 0, 3 * DAY), tmp_path, warm_up="2d").scores.rows == 10 * DAY


def test_it_carries_on_from_a_model_of_decompose(x, tmp_path):
    fleets.trained(x, output=tmp_path / "model")
    result = detect(day(x, 3), tmp_path)
    assert worst(result) in SPIKES
    assert result.model.fit.updates == 1


def test_an_array_needs_no_options(x, tmp_path):
    result = detect(x[..., : 3 * DAY], tmp_path)
    assert result.chosen["standardize"] == ("i1", "i2")
    table = stored(tmp_path).set_index(["i1", "i3"])
    assert table.alert[4, 2 * DAY + 7]
    assert table.index.levels[1].min() == result.warm_up


def test_overwrite_starts_afresh(x, out):
    detect(day(x, 3), out)
    assert detect(day(x, 5), out, overwrite=True).model.shape[2] == DAY
    assert stored(out).time.min() > TIMES[5 * DAY]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table, {"per": "metric,time"}, "leave out `per`"),
        (lambda table: table, {"forget": 2}, "`forget`"),
        (lambda table: table.assign(value=np.inf), {}, "inf"),
        (lambda table: table.assign(time=table.time + pd.Timedelta(days=20000)), {}, "far from"),
        (lambda table: table[:0], {}, "empty"),
    ],
)
def test_a_bad_window_changes_nothing(x, out, change, options, message):
    before = contents(out)
    with pytest.raises(InputError, match=message):
        detect(change(day(x, 3)), out, **options)
    assert contents(out) == before


def test_what_it_did_not_write_is_not_replaced(x, tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "report.html").write_text("mine")
    score(fleets.trained(x), day(x, 3), output=tmp_path / "b" / "scores")
    decompose(x, (1, 1, 1), output=tmp_path / "c" / "scores")
    (tmp_path / "d" / "model").mkdir(parents=True)
    (tmp_path / "d" / "model" / "weights.bin").write_text("mine")
    before = contents(tmp_path)
    for name in "abcd":
        with pytest.raises(InputError, match=r"exists|other|no model\.json"):
            detect(day(x, 3), tmp_path / name)
    assert contents(tmp_path) == before


def test_the_printed_choices_are_options_that_give_the_same_result(x, tmp_path, capsys):
    rows(x, 0, 2 * DAY).rename(columns={"host": "my host"}).to_parquet(tmp_path / "t.parquet")
    command = ["detect", str(tmp_path / "t.parquet"), "--output"]
    assert main([*command, str(tmp_path / "a")]) == 0
    chose, *flags = shlex.split(capsys.readouterr().out.splitlines()[0])
    assert (chose, flags[:2]) == ("Chose", ["--modes", "my host,metric,time"])
    assert main([*command, str(tmp_path / "b"), *flags, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["chosen"], record["scores"]["rows"]) == ({}, len(stored(tmp_path / "a")))
    assert main([*command, str(tmp_path / "b"), *flags]) == 0
    assert "Nothing is new" in capsys.readouterr().out


def test_an_ambiguous_table_gets_a_command_that_works(x, tmp_path, capsys):
    table = rows(x, 0, DAY).rename(columns={"time": "sent"})
    table.assign(got=table.sent).to_parquet(path := tmp_path / "a b.parquet")
    assert main(["detect", str(path), "--output", str(tmp_path / "out"), "--threshold", "5"]) == 2
    doubt, command = capsys.readouterr().err.splitlines()[-2:]
    assert "'sent' or 'got'" in doubt
    assert not (tmp_path / "out").exists()
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scores"]["threshold"] == 5


@pytest.mark.spark
def test_spark_finds_the_same(x, spark, tmp_path):
    for engine in "local", "spark":
        for window in rows(x, 0, DAY), day(x, 1):
            detect(window, tmp_path / engine, engine=engine, ranks=3)
    assert_same_scores(stored(tmp_path / "spark"), stored(tmp_path / "local"), 1e-5)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_new_column_of_a_wide_table_is_noted_until_it_is_named(x, tmp_path, kind):
    def wide(start, stop, **more):
        table = rows(x, start * DAY, stop * DAY).set_index(["host", "time", "metric"]).value
        path = tmp_path / f"{start}.{kind}"
        table = table.unstack().reset_index().assign(anomaly=0, **more)
        getattr(table, f"to_{kind}")(path, index=False)
        return path

    def noted(*arguments, **options):
        notes = detect(*arguments, tmp_path / "out", **options).notes
        return [note.partition(";")[0] for note in notes if "new columns" in note]

    assert noted(wide(0, 2)) == noted(wide(2, 3)) == []
    assert noted(wide(3, 4, errors=1.5)) == ["new columns are not watched: errors"]
    assert noted(wide(4, 5, errors=2.5), metrics=[*fleets.METRICS, "errors"]) == []
    assert noted(wide(5, 6, errors=3.5)) == []
    assert "errors" in load(tmp_path / "out" / "model").labels[1]


def test_a_window_of_renamed_hosts_is_no_all_clear(x, out):
    renamed = day(x, 3).assign(host=lambda table: table.host + ":9100")
    scores = detect(renamed, out).scores
    assert scores.rows == len(fleets.HOSTS) * DAY
    assert scores.unknown == {"host": [f"{host}:9100" for host in fleets.HOSTS]}
    assert [silence.label for silence in scores.silent] == fleets.HOSTS
