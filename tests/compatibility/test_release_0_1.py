"""What worked with release 1560c75 still works, and what it stored is still of use."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.compatibility import records
from tests.compatibility.differences import SINCE_0_1, differences
from tests.compatibility.inputs import DAY, METRICS
from tests.compatibility.releases import (
    assert_quantized_model_is_refused,
    assert_report_shows,
    assert_spike_is_worst,
    run_both,
)

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("compatibility")]

RELEASE = "1560c75"
PARTS = "package tensors fits evaluations exports monitoring on_spark commands jobs dag errors"
WHOLE_DAY = 10 * len(METRICS) * DAY  # entries


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return run_both(tmp_path_factory.mktemp("compatibility"), RELEASE, "program_0_1.py")


@pytest.fixture
def release(runs):
    return runs["release"]


@pytest.mark.parametrize("part", PARTS.split())
def test_all_that_the_release_offered_is_still_there(runs, part):
    old, new = runs["release"].seen[part], runs["present"].seen[part]
    assert old
    lost = list(differences(old, new, f"/{part}", SINCE_0_1))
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


def test_the_release_refuses_a_quantized_model(release, tmp_path):
    assert_quantized_model_is_refused(release, tmp_path)


def test_stored_scores_are_reported_on(release, tmp_path):
    scores = release.directory / "command" / "scores"
    mach_spark.report(release.directory / "long", tmp_path / "report.html", scores=scores)
    assert_report_shows(tmp_path / "report.html", 4)


def test_a_stream_carries_on_from_a_stored_checkpoint(release, tmp_path):
    # A checkpoint holds absolute paths, so the stream goes on where the release left it.
    incoming, state, output = map(release.directory.joinpath, ("incoming", "state", "batches"))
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
