import json
import os
import shutil
import signal
import subprocess
import time

import pandas as pd
import psutil
import pytest

from mach_spark import InputError, decompose, load, rollback, score, stream, update
from mach_spark.cli import main
from mach_spark.monitor.score_store import read_scores
from mach_spark.storage.local import LocalLocation
from mach_spark.storage.locate import locate
from mach_spark.storage.output import exclusive
from tests import processes
from tests.comparing import assert_same_model, contents
from tests.fleets import DAY, RANKS, TABLE, assert_same_scores, day, rows, spiked
from tests.support import ROOT

FOLDING = {"p": 0.5, "seed": 3, "forget": 0.9}


def deliver(directory, name, table, minute):
    """Spark takes files in the order of their times."""
    path, partial = directory / name, directory / ".partial"
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(partial, index=False) if name.endswith(".csv") else table.to_parquet(partial)
    os.utime(partial, (1.7e9 + 60 * minute,) * 2)
    return partial.rename(path)


def by_hand(model, tables):
    scores = []
    for number, table in enumerate(tables):
        scores.append(score(model, table).table.to_pandas().assign(batch=number))
        model = update(model, table, **FOLDING).model
    return model, pd.concat(scores)


def stored(output):
    return pd.read_parquet(output).astype({"batch": int})


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "in [1] 50%").mkdir()
    return tmp_path / "in [1] 50%"


@pytest.fixture
def run(spark, inbox, saved, tmp_path):
    def once(checkpoint="state", **options):
        settings = {"once": True, "max_files": 1, "output": tmp_path / "scores"} | FOLDING | options
        return stream(inbox, model=saved, checkpoint=tmp_path / checkpoint, **settings)

    return once


@pytest.mark.spark
def test_each_file_is_scored_then_folded_in_once(x, model, saved, inbox, run, tmp_path):
    x = spiked(x, "h4", "disk", 4 * DAY + 7)
    tables = [day(x, 3), day(x, 4), day(x, 5)]
    deliver(inbox, "day=3/12:00 a%20b.parquet", tables[0], 0)
    deliver(inbox, "day=4/b.csv", tables[1], 1)
    (inbox / "_SUCCESS").write_text("done")
    first = run()
    assert (first.batches, first.entries, first.late) == (2, 2 * len(tables[0]), 0)
    assert first.sampled / first.entries == pytest.approx(0.5, abs=0.03)
    assert first.scores.incidents[0].labels == {"host": "h4"}

    deliver(inbox, "moved-in-a-year-late.parquet", tables[2], -600_000)
    assert run().files == 1
    expected, scores = by_hand(model, tables)
    assert_same_model(load(saved), expected)
    assert_same_scores(stored(tmp_path / "scores"), scores)
    assert read_scores(locate(tmp_path / "scores")).rows == len(scores)


@pytest.mark.spark
@pytest.mark.parametrize("target", ["state/_journal/head", "model", "scores/batch=000000"])
def test_a_batch_that_comes_again_counts_once(
    x, model, saved, inbox, run, tmp_path, monkeypatch, target
):
    """The first try dies before the commit, before it has put the model in place, or the scores."""
    deliver(inbox, "a.parquet", day(x, 3), 0)
    rename = LocalLocation.rename

    def crash(source, to):
        if to.local == tmp_path / target:
            raise RuntimeError("power cut")
        rename(source, to)

    with monkeypatch.context() as patch:
        patch.setattr(LocalLocation, "replace", lambda *_: False)  # as on HDFS and NFS
        patch.setattr(LocalLocation, "rename", crash)
        with pytest.raises(RuntimeError, match="power cut"):
            run()
    assert run().scores.rows == 10 * DAY
    expected, scores = by_hand(model, [day(x, 3)])
    assert_same_model(load(saved), expected)
    assert_same_scores(stored(tmp_path / "scores"), scores)


@pytest.mark.spark
@pytest.mark.parametrize("updated", [True, False])
def test_a_stream_of_the_first_release_resumes(x, saved, inbox, run, tmp_path, updated):
    """It was killed before Spark had noted its second batch as done, with or without an update."""
    second = rows(x, 104, 112)
    deliver(inbox, "a.parquet", rows(x, 96, 104), 0)
    deliver(inbox, "b.parquet", second[second.host != "h7"], 1)
    run()
    for path in (tmp_path / "state" / "commits").glob("*1*"):
        path.unlink()
    scores = tmp_path / "scores"
    for place, fixture in (saved, "updated-model-1"), (scores, "stream-scores-1"):
        shutil.rmtree(place, ignore_errors=True)
        shutil.copytree(ROOT / "tests" / "fixtures" / fixture, place)
    owner = json.loads((scores / "batch=000000" / "_scores.json").read_text())["stream"]
    (tmp_path / "state" / ".metadata.crc").unlink(missing_ok=True)
    (tmp_path / "state" / "metadata").write_text(json.dumps({"id": owner}))

    released = contents(scores)
    if updated:
        assert (run().batches, load(saved).fit.updates, contents(scores)) == (1, 2, released)
    else:
        decompose(rows(x, 0, 104), RANKS, output=saved, overwrite=True, **TABLE)
        assert run().entries == 8 * 45
    deliver(inbox, "c.parquet", rows(x, 112, 120), 2)
    assert run().entries == 8 * 50
    assert read_scores(locate(scores)).rows == len(stored(scores)) == 3 * 8 * 10 - 8


@pytest.mark.spark
def test_a_stream_keeps_what_it_is_told_to_and_can_be_rolled_back(
    x, saved, inbox, run, spark, tmp_path
):
    for number, name in (3, "a"), (4, "b"), (4, "b again"), (5, "c"):
        deliver(inbox, f"{name}.parquet", day(x, number), len(list(inbox.iterdir())))
    done = run(keep="1d")
    assert (done.scores.rows, done.model.shape[2]) == (3 * 10 * DAY, DAY)
    assert done.warnings[0].startswith("batch 2: nothing is new: this is window 1")
    assert set(stored(tmp_path / "scores").batch) == {3}
    assert spark.read.parquet(str(tmp_path / "scores")).count() == 10 * DAY

    assert [window["batch"] for window in rollback(tmp_path / "state").undone] == [3]
    assert set(stored(tmp_path / "scores").batch) == {1}
    assert load(saved).labels[2][0] == day(x, 4).time[0]
    deliver(inbox, "c again.parquet", day(x, 5), 9)
    assert_same_model(run(keep="1d").model, done.model)


@pytest.mark.spark
def test_a_bad_file_stops_the_stream_until_it_is_mended_or_removed(x, saved, inbox, run):
    bad = [deliver(inbox, f"{number}.parquet", day(x, number), number) for number in (3, 4, 5)][1:]
    for path in bad:
        path.write_bytes(b"PAR1 cut short")
    before = contents(saved)
    with pytest.raises(InputError, match=r"4\.parquet"):
        run(max_files=None)
    assert contents(saved) == before
    deliver(inbox, "4.parquet", day(x, 4), 9)
    bad[1].unlink()
    assert run(max_files=None).entries == 2 * len(day(x, 3))
    with pytest.raises(InputError, match="another checkpoint"):
        run("fresh")


@pytest.mark.spark
def test_files_of_one_host_or_of_no_rows(x, saved, inbox, run, tmp_path):
    table = day(x, 3)
    parts = [table[table.host < "h5"], table[:0], table[table.host >= "h5"]]
    parts.append(table[table.host == "h0"].assign(host="newcomer"))
    for number, part in enumerate(parts):
        deliver(inbox, f"{number}.parquet", part, number)
    done = run()
    assert (done.batches, done.entries, done.late) == (4, sum(map(len, parts)), 0)
    assert (done.scores.unknown, done.scores.silent) == ({"host": ["newcomer"]}, ())
    assert len(stored(tmp_path / "scores")) == 11 * DAY
    assert "newcomer" in load(saved).labels[0]


@pytest.mark.spark
def test_the_command_on_the_spark_engine(x, model, saved, inbox, spark, tmp_path, capsys):
    deliver(inbox, "a.parquet", day(x, 3), 0)
    places = [str(inbox), "--model", str(saved), "--checkpoint", str(tmp_path / "state")]
    folding = ["-p", "0.5", "--seed", "3", "--forget", "0.9"]
    assert main(["stream", *places, *folding, "--once", "--engine", "spark", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    expected, scores = by_hand(model, [day(x, 3)])
    assert_same_model(load(saved), expected)
    assert_same_scores(stored(record["output"]), scores)
    assert main(["stream", *places, "--once"]) == 0
    assert "Nothing is new" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("place", "path", "message"),
    [
        ("directory", "absent", "not a directory"),
        ("directory", ".", "would be read as data"),
        ("model", "absent", "does not exist"),
        ("checkpoint", "in/state", "would be read as data"),
        ("checkpoint", "model/state", "updates replace"),
        ("checkpoint", "notes/todo.txt", "not a directory"),
        ("output", "notes", "other files"),
        ("output", "state", "other files"),
    ],
)
def test_places_that_would_lose_data_are_refused(saved, tmp_path, place, path, message):
    for name in ("in", "notes"):
        (tmp_path / name).mkdir()
    (tmp_path / "notes" / "todo.txt").write_text("mine")
    before = contents(tmp_path)
    places = {"directory": "in", "model": "model", "checkpoint": "state", place: path}
    with pytest.raises(InputError, match=message):
        stream(**{name: tmp_path / own for name, own in places.items()}, once=True)
    assert contents(tmp_path) == before


def test_a_checkpoint_serves_one_stream_at_a_time(saved, inbox, tmp_path):
    with exclusive(locate(tmp_path / "state")), pytest.raises(InputError, match="another job"):
        stream(inbox, model=saved, checkpoint=tmp_path / "state", once=True)


@pytest.mark.system
@pytest.mark.spark
def test_a_killed_stream_ends_as_one_left_alone(x, model, inbox, tmp_path):
    x = spiked(x, "h4", "disk", 4 * DAY + 7)
    for number, start in enumerate(range(3 * DAY, 6 * DAY, DAY // 2)):
        deliver(inbox, f"{number}.parquet", rows(x, start, start + DAY // 2), number)

    def command(name):
        places = ["--model", tmp_path / name / "model", "--checkpoint", tmp_path / name / "state"]
        options = ["--max-files", 1, "--interval", 1, "-p", 0.5, "--forget", 0.9]
        return [*processes.MACH_SPARK, "stream", inbox, *places, *options]

    for name in ("alone", "killed"):
        model.save(tmp_path / name / "model")
    processes.run([*command("alone"), "--once"])

    scores = tmp_path / "killed" / "state" / "scores"
    with processes.started(command("killed"), stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + processes.HUNG_SECONDS
        while not (scores / "batch=000002").exists():  # Its update is then under way.
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.002)
        jvm = psutil.Process(process.pid).children(recursive=True)
        for member in [process, *jvm]:
            member.send_signal(signal.SIGKILL)
        process.wait()
    assert not (scores / "batch=000005").exists()
    processes.run([*command("killed"), "--once"])

    assert contents(tmp_path / "killed" / "model") == contents(tmp_path / "alone" / "model")
    assert contents(scores).keys() == contents(tmp_path / "alone" / "state" / "scores").keys()
    assert_same_scores(stored(scores), stored(tmp_path / "alone" / "state" / "scores"), 0)
    assert load(tmp_path / "killed" / "model").fit.updates == 6
