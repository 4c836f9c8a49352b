"""What worked with release 1560c75 still works, and what it stored is still of use."""

import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.compatibility import records
from tests.compatibility.differences import differences
from tests.compatibility.inputs import DAY, METRICS, SPIKE_STEPS, SPIKES, TIMES, write_inputs
from tests.processes import BIN, environment, run
from tests.support import ROOT

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("compatibility")]

RELEASE = "1560c75"
PARTS = "package tensors fits evaluations exports monitoring on_spark commands jobs dag errors"
WHOLE_DAY = 10 * len(METRICS) * DAY  # entries


@dataclass(frozen=True)
class Run:
    """Where one version ran the program, and what the program saw."""

    directory: Path
    seen: dict

    def day(self, number):
        return self.directory.parent / "inputs" / f"day-{number:02}.parquet"


def run_program(directory, scripts, jobs, package_in, **variables):
    directory.mkdir()
    command = [scripts / "python", Path(__file__).with_name("program.py"), jobs]
    run(command, env=environment(scripts, **variables), cwd=directory)
    package, seen = pickle.loads((directory / "seen.pickle").read_bytes())
    assert Path(package).is_relative_to(package_in)
    return Run(directory, seen)


def run_release(work):
    """Its libraries have the versions that are installed here, so that only our code differs."""
    source, venv, pins = work / "source", work / "venv", work / "pins.txt"
    run(["git", "archive", "--output", work / "source.zip", RELEASE], cwd=ROOT)
    shutil.unpack_archive(work / "source.zip", source)
    uv = [sys.executable, "-m", "uv"]
    installed = run([*uv, "pip", "freeze", "--python", sys.executable]).stdout.splitlines()
    pins.write_text("\n".join(own for own in installed if "==" in own and "mach-spark" not in own))
    run([*uv, "venv", "--python", sys.executable, venv])
    run([*uv, "pip", "install", "--python", venv, "--constraint", pins, source])
    return run_program(work / "release", venv / "bin", source / "jobs", venv)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    work = tmp_path_factory.mktemp("compatibility")
    write_inputs(work / "inputs")
    with ThreadPoolExecutor() as pool:
        release = pool.submit(run_release, work)
        present = run_program(work / "present", BIN, ROOT / "jobs", ROOT, PYTHONPATH=str(ROOT))
        return {"release": release.result(), "present": present}


@pytest.fixture
def release(runs):
    return runs["release"]


def assert_spike_is_worst(scores, day):
    host, metric, first = SPIKES[day]
    worst = scores["incidents"][0]
    assert (worst["labels"], worst["culprits"][0]) == ({"host": host}, metric)
    assert worst["start"] <= str(TIMES[first + SPIKE_STEPS - 1])
    assert worst["end"] >= str(TIMES[first])
    assert worst["peak"] > scores["threshold"]
    assert worst["trace"]["series"] == f"{host}/{metric}"
    assert 0 < scores["alerts"] < 0.05 * scores["rows"]


def assert_report_shows(page, *days):
    for host, metric, _ in map(SPIKES.get, days):
        assert f"{host}/{metric}" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("part", PARTS.split())
def test_all_that_the_release_offered_is_still_there(runs, part):
    old, new = runs["release"].seen[part], runs["present"].seen[part]
    assert old
    lost = list(differences(old, new, f"/{part}"))
    assert not lost, "\n".join(lost)


@pytest.mark.parametrize("version", ["release", "present"])
def test_scores_keep_their_meaning(runs, version):
    seen = runs[version].seen
    scores = seen["monitoring"]["score"]
    for found in (scores, seen["monitoring"]["stream"]["scores"], seen["commands"]["score"]):
        assert_spike_is_worst(found, day=4)
    assert 0.7 < np.median(scores["table"]["score"]) < 1.4
    assert scores["table"]["alert"].sum() == scores["alerts"]
    assert scores["unknown"] == {"host": ["h9"]}
    assert [silence["label"] for silence in scores["silent"]] == ["h7"]
    assert seen["monitoring"]["score to files"][0]["threshold"] == 2


def test_stored_models_open_unchanged(release):
    fits, monitoring = release.seen["fits"], release.seen["monitoring"]
    saved = {name: model for name, model in fits.items() if (release.directory / name).exists()}
    saved |= {"updated": monitoring["update"]["model"], "streamed": monitoring["stream"]["model"]}
    assert {"long", "wide", "counts", "indices", "one-scan", "masked", "all"} < saved.keys()
    for name, model in saved.items():
        opened = records.model(mach_spark.load(release.directory / name))
        assert not list(differences(model, opened, name))


@pytest.mark.parametrize("name", ["long", "updated", "one-scan", "masked", "all"])
def test_a_stored_model_is_scored_updated_and_reported_on(release, name, tmp_path):
    model = shutil.copytree(release.directory / name, tmp_path / "model")
    before = mach_spark.load(model)
    scores = mach_spark.score(model, release.day(6), output=tmp_path / "scores")
    incidents, accuracy = release.seen["later_days"][name]
    if incidents:
        assert_spike_is_worst(records.scores(scores), day=6)
    assert 0.7 < pd.read_parquet(tmp_path / "scores").score.median() < 1.4

    assert mach_spark.update(model, release.day(3)).entries == 0
    result = mach_spark.update(model, release.day(5))
    assert (result.entries, result.late, result.steps) == (WHOLE_DAY, 0, DAY)
    after = mach_spark.load(model)
    assert (after.shape, after.fit.updates) == ((10, 4, 5 * DAY), before.fit.updates + 1)
    assert mach_spark.evaluate(model, release.day(5)).accuracy > accuracy - 0.02

    mach_spark.report(model, tmp_path / "report.html", scores=tmp_path / "scores")
    assert_report_shows(tmp_path / "report.html", *[6] * bool(incidents))


def test_a_stored_tensor_and_sample_give_the_same_models(release):
    tensor, sample = release.directory / "long-tensor", release.directory / "long-sample"
    models = {
        "stored": mach_spark.decompose(tensor, (2, 2, 2), p=1),
        "sample": mach_spark.decompose(sample, (3, 3, 3)),
    }
    for name, model in models.items():
        assert not list(differences(release.seen["fits"][name], records.model(model), name))
    assert mach_spark.score(release.directory / "long", tensor).rows == 9 * 3 * DAY


def test_stored_scores_are_reported_on(release, tmp_path):
    scores = release.directory / "command" / "scores"
    mach_spark.report(release.directory / "long", tmp_path / "report.html", scores=scores)
    assert_report_shows(tmp_path / "report.html", 4)


def test_a_stream_carries_on_from_a_stored_checkpoint(release, tmp_path):
    # A checkpoint holds absolute paths, so the stream goes on where the release left it.
    incoming, state, output = (release.directory / own for own in ("incoming", "state", "batches"))
    model = shutil.copytree(release.directory / "streamed", tmp_path / "model")
    earlier = {path: path.read_bytes() for path in output.glob("*/*")}
    shutil.copy(release.day(6), incoming)

    done = mach_spark.stream(incoming, model=model, checkpoint=state, output=output, once=True)
    assert (done.batches, done.files, done.entries, done.late) == (1, 1, WHOLE_DAY, 0)
    assert mach_spark.load(model).shape == (10, 4, 6 * DAY)
    assert_spike_is_worst(records.scores(done.scores), day=6)
    assert all(path.read_bytes() == content for path, content in earlier.items())
    old_rows = release.seen["monitoring"]["stream"]["scores"]["rows"]
    assert len(pd.read_parquet(output)) == old_rows + 10 * DAY

    mach_spark.report(model, tmp_path / "report.html", scores=output)
    assert_report_shows(tmp_path / "report.html", 4, 6)
