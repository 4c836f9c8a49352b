"""Undoing windows, and letting old ones expire."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, detect, evaluate, load, rollback
from mach_spark.cli import main
from tests.comparing import contents
from tests.fleets import assert_same_scores
from tests.monitor.watching import (
    DAY,
    HOSTS,
    assert_same_directory,
    day,
    journal_of,
    killed_at,
    raised,
    scores_in,
    steps,
    time_of,
)
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("plain_report")


def run(directory, windows, **options):
    return [detect(window, directory, **{"ranks": 2} | options) for window in windows][-1]


@pytest.mark.parametrize("keep", [None, "2d"])
def test_replaying_seven_windows_gives_a_run_that_never_saw_the_bad_one(tmp_path, keep):
    good = [day(number) for number in range(9)]
    good[4] = raised(good[4], "h1", 4 * DAY + 5, 4 * DAY + 15)
    run(tmp_path / "out", [*good[:2], good[2].assign(cpu=0.0), *good[3:]], keep=keep)
    with pytest.raises(InputError, match="only 7 windows"):
        rollback(tmp_path / "out", windows=8)
    result = rollback(tmp_path / "out", windows=7)
    assert [window["batch"] for window in result.undone] == list(range(2, 9))
    assert (result.undone[0]["start"], result.undoable) == (str(time_of(2 * DAY)), 0)
    assert "rollback has undone window 2" in (tmp_path / "out" / "report.html").read_text()
    for windows in good[:2], good[2:]:
        run(tmp_path / "clean", windows, keep=keep)
        run(tmp_path / "out", windows, keep=keep)
        assert_same_directory(tmp_path / "out", tmp_path / "clean")


def test_a_window_with_the_wrong_year_can_be_undone_though_all_else_has_expired(tmp_path):
    run(tmp_path / "out", map(day, range(3)), keep="5d")
    shutil.copytree(tmp_path / "out", tmp_path / "before")
    result = detect(day(368), tmp_path / "out", keep="5d")
    assert any("gap" in note and "rollback" in note for note in result.notes)
    assert scores_in(tmp_path / "out").time.min() == time_of(368 * DAY)
    rollback(tmp_path / "out")
    assert_same_directory(tmp_path / "out", tmp_path / "before")


def test_a_stored_journal_of_version_1_is_of_use(tmp_path):
    """It was written by `detect(day(n, HOSTS[:3]), ranks=2, keep="1d")` for n = 0 and n = 1."""
    out = shutil.copytree(ROOT / "tests" / "fixtures" / "journal-1", tmp_path / "out")
    assert detect(day(1, HOSTS[:3]), out).batch.endswith("batch=000001")
    assert "values differ" in detect(day(1, HOSTS[:3]).assign(cpu=1.0), out).warnings[1]
    assert detect(day(0, HOSTS[:3]), out).entries == 0
    assert detect(day(2, HOSTS[:3]), out).notes == ()
    assert rollback(out, windows=2).model.labels[2][0] == time_of(0)
    assert scores_in(out).time.max() == time_of(DAY - 1)


def test_the_command_in_a_directory_that_was_moved(tmp_path, capsys):
    run(tmp_path / "old", map(day, range(3)))
    out = (tmp_path / "old").rename(tmp_path / "out")
    assert main(["rollback", str(out)]) == 0
    assert f"window 2     {time_of(2 * DAY)} to {time_of(3 * DAY - 1)}" in capsys.readouterr().out
    assert main(["rollback", str(out), "--windows", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["shape"] is None
    assert not [*out.glob("scores/*"), *out.glob("model"), *out.glob("*.html")]
    assert detect(day(5), out).warm_up


@pytest.mark.parametrize("windows", ["-1", "1.5", "2"])
def test_a_refused_rollback_changes_nothing(tmp_path, windows):
    assert main(["rollback", str(tmp_path / "absent")]) == 2
    run(tmp_path, [day(0)])
    before = contents(tmp_path)
    assert main(["rollback", str(tmp_path), f"--windows={windows}"]) == 2
    assert contents(tmp_path) == before


def test_a_damaged_checkpoint_is_not_put_in_place(tmp_path):
    run(tmp_path, map(day, range(3)))
    [*_, before_last, _] = sorted(tmp_path.glob("_journal/*/model/core.parquet"))
    before_last.write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"damaged.*--windows 2"):
        rollback(tmp_path)
    assert rollback(tmp_path, windows=2).model.shape[2] == DAY


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.system)])
def test_a_rollback_that_is_killed_is_finished_by_the_next_command(tmp_path, stride):
    run(tmp_path / "expected", map(day, range(2)), keep="1d")
    run(shutil.copytree(tmp_path / "expected", tmp_path / "start"), [day(2)], keep="1d")
    for write in itertools.count(0, stride):
        out = shutil.copytree(tmp_path / "start", tmp_path / str(write))
        with killed_at(write, swaps=False) as killed:
            rollback(out)
        if journal_of(out)[-1]["number"] == 2 or list(out.glob("_journal/*.install")):
            rollback(out)
        assert_same_directory(out, tmp_path / "expected")
        if not killed:
            break


def pods(number):
    """Two of ten hosts are replaced each day."""
    return [f"pod-{n}" for n in range(2 * number, 2 * number + 10)]


def size_of(directory):
    return sum(map(len, contents(directory).values()))


def test_with_keep_the_directory_stops_growing_and_the_scores_are_the_same(tmp_path):
    sizes = []
    for number in range(16):
        window = raised(
            day(number, pods(number)), pods(number)[3], number * DAY + 9, number * DAY + 17
        )
        kept = run(tmp_path / "kept", [window], keep="3d")
        run(tmp_path / "all", [window])
        sizes.append(size_of(tmp_path / "kept"))
    assert sizes[-1] < 1.05 * sizes[-4]
    assert kept.model.labels[0] == sorted({*pods(13), *pods(14), *pods(15)})
    assert kept.model.labels[2][0] == time_of(13 * DAY)

    everything = scores_in(tmp_path / "all")
    assert everything.time.min() < time_of(DAY)
    assert_same_scores(
        scores_in(tmp_path / "kept"), everything[everything.time >= time_of(13 * DAY)]
    )
    incidents, of_all = (
        pd.read_parquet(tmp_path / n / "incidents.parquet") for n in ("kept", "all")
    )
    assert set(incidents.id) == set(of_all[of_all.end_time >= time_of(13 * DAY)].id)


def test_expired_rows_are_late_and_a_run_without_keep_deletes_nothing(tmp_path):
    run(tmp_path, map(day, range(4)), keep="2d")
    result = detect(day(0, [*HOSTS, "newcomer"]), tmp_path, keep="2d")
    assert (result.entries, result.late) == (0, 2 * 9 * DAY)
    assert detect(day(4), tmp_path).model.shape[2] == 3 * DAY
    assert len(scores_in(tmp_path)) == 3 * DAY * len(HOSTS)


def test_an_open_incident_keeps_its_host_and_its_start_past_keep(tmp_path):
    run(tmp_path, map(day, range(2)), keep="1d")
    [incident] = run(tmp_path, (day(n, HOSTS[1:]) for n in (2, 3, 4)), keep="1d").scores.incidents
    assert (incident.hosts, incident.status) == (("h0",), "open")
    assert incident.start == str(time_of(2 * DAY))


@pytest.mark.parametrize(
    "options",
    [{}, {"missing": "ignore"}, {"standardize": "metric"}, {"ranks": (2, "all", 3)}],
    ids=str,
)
def test_the_model_that_is_kept_fits_as_well_as_a_new_one(tmp_path, options):
    table = steps(0, 8 * DAY)
    table["mem"] += np.tile(np.linspace(0, 80, 8 * DAY), len(HOSTS))  # Means and scales move.
    days = [rows for _, rows in table.groupby(table.time.dt.date)]
    options = {"ranks": (2, 2, 3)} | options
    model = run(tmp_path / "kept", days, keep="3d", **options).model
    kept = pd.concat(days[-3:])
    new = run(tmp_path / "new", [kept], warm_up=3 * DAY, **options).model
    assert model.fit.entries == new.fit.entries
    np.testing.assert_allclose(model.layout.scaling.mean, new.layout.scaling.mean, rtol=0.01)
    np.testing.assert_allclose(model.layout.scaling.scale, new.layout.scaling.scale, rtol=0.05)
    measured = evaluate(model, kept).accuracy
    assert measured > new.accuracy - 0.02
    assert model.accuracy == pytest.approx(measured, abs=0.03)


def test_sparse_counts_and_series_that_retire(tmp_path):
    random = np.random.default_rng(0)
    options = {"modes": "src,dst,time", "time_bucket": "30min", "count": True}
    for number in range(6):
        labels = {mode: 20 * number + random.integers(0, 150, 3000) for mode in ("src", "dst")}
        times = time_of(number * DAY + random.uniform(0, DAY, 3000))
        window = pd.DataFrame(labels | {"time": times})
        for name, keep in ("kept", "2d"), ("all", None):
            run(tmp_path / name, [window], keep=keep, **options)
    model = load(tmp_path / "kept" / "model")
    assert (model.shape[2], model.labels[0][0], model.labels[1][0]) == (2 * DAY, 80, 80)
    assert model.fit.entries == pytest.approx(6000, rel=0.05)
    kept, everything = (
        pd.read_parquet(tmp_path / n / "scores" / "batch=000005") for n in ("kept", "all")
    )
    assert_same_scores(kept, everything)


def test_a_long_table_s_metrics_retire_and_an_array_s_steps_expire(tmp_path):
    for number in range(5):
        wide = day(number).rename(columns={"mem": f"disk{number // 2}"})
        window = wide.melt(["host", "time"], var_name="metric")
        result = run(tmp_path / "long", [window], keep=DAY)
    assert result.model.labels[1] == ["cpu", "disk2"]
    array = np.random.default_rng(0).normal(size=(4, 3, 200))
    for length in 100, 150, 200:
        result = run(tmp_path / "array", [array[..., :length]], keep=60)
    assert (result.model.labels[2], result.entries) == (list(range(140, 200)), 12 * 50)


@pytest.mark.parametrize(("keep", "message"), [("30m", "at least 32 steps"), ("soon", "duration")])
def test_a_bad_keep_is_refused(tmp_path, keep, message):
    with pytest.raises(InputError, match=message):
        detect(day(0), tmp_path / "out", keep=keep)
