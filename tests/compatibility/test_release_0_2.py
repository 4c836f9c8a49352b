"""What worked with release 5432138 still works, and what it stored is still of use."""

import shutil

import pandas as pd
import pytest

import mach_spark
from tests.compatibility import records
from tests.compatibility.differences import SINCE_0_2, differences
from tests.compatibility.directories import assert_detect_carries_on, contents
from tests.compatibility.inputs import (
    DAY,
    METRICS,
    SCAN_TIME,
    SCANNER,
    SPIKE_STEPS,
    SPIKES,
    STEADY_HOSTS,
    TIMES,
    WINDOW_STARTS,
)
from tests.compatibility.releases import (
    assert_quantized_model_is_refused,
    assert_report_shows,
    assert_spike_is_worst,
    run_both,
)

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("compatibility-0.2")]

RELEASE = "5432138"
PARTS = "package fits notebook reading monitoring detecting commands intervals dag errors"
DENSE_KINDS = ["tucker", "cp", "non-negative-tucker", "non-negative-cp", "wavelet", "masked"]
SERIES = len(STEADY_HOSTS) * len(METRICS)
LAST_STEPS = len(TIMES) - WINDOW_STARTS[-1]  # of the window that the release did not see


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return run_both(tmp_path_factory.mktemp("compatibility"), RELEASE, "program_0_2.py")


@pytest.fixture
def release(runs):
    return runs["release"]


def assert_scanner_is_worst(scores):
    worst = scores["incidents"][0]
    assert (worst["labels"], worst["start"]) == ({"src": SCANNER}, str(SCAN_TIME))
    assert 0 < scores["alerts"] < 0.01 * scores["rows"]


@pytest.mark.parametrize("part", PARTS.split())
def test_all_that_the_release_offered_is_still_there(runs, part):
    old = runs["release"].seen[part]
    assert old
    lost = list(differences(old, runs["present"].seen[part], f"/{part}", SINCE_0_2))
    assert not lost, "\n".join(lost)


@pytest.mark.parametrize("version", ["release", "present"])
def test_incidents_keep_their_meaning(runs, version):
    seen = runs[version].seen
    closed = [seen["monitoring"][f"score {kind}"] for kind in DENSE_KINDS]
    closed += [seen["detecting"]["first"]["scores"], seen["commands"]["detect"]["scores"]]
    for scores in closed:
        assert_spike_is_worst(scores, day=4)
        assert scores["incidents"][0]["status"] == "closed"
    for result in (seen["detecting"]["next"], seen["monitoring"]["stream"]):
        assert_spike_is_worst(result["scores"], day=6)
        worst = result["scores"]["incidents"][0]
        assert (worst["status"], worst["hosts"], worst["fleet_wide"]) == ("open", ("h2",), False)
        assert str(TIMES[worst["first_step"]]) == worst["start"]
    assert_scanner_is_worst(seen["monitoring"]["score sparse"])
    assert seen["intervals"]["summary 2"]["incident_count"] > 0


@pytest.mark.parametrize("version", ["release", "present"])
def test_hosts_that_stop_and_come_back_are_listed(runs, version):
    gaps = runs[version].seen["monitoring"]["gaps"]
    stopped = {"mode": "host", "label": "h7", "since": str(TIMES[4 * DAY - 12]), "until": None}
    assert stopped in gaps["stopped"]["silent"]
    assert stopped | {"until": str(TIMES[4 * DAY])} in gaps["came back"]["returned"]


def test_stored_models_open_unchanged(release):
    saved = {kind: release.seen["fits"][kind] for kind in [*DENSE_KINDS, "sparse"]}
    saved["watch/model"] = release.seen["detecting"]["next"]["model"]
    for name, model in saved.items():
        opened = records.model_0_2(mach_spark.load(release.directory / name))
        assert not list(differences(model, opened, name))


@pytest.mark.parametrize("kind", DENSE_KINDS)
def test_a_stored_model_is_scored_and_reported_on(release, kind, tmp_path):
    model = release.directory / kind
    scores = mach_spark.score(model, release.window(2), output=tmp_path / "scores")
    assert_spike_is_worst(records.scores(scores), day=4)
    assert 0.7 < pd.read_parquet(tmp_path / "scores").score.median() < 1.4
    mach_spark.report(model, tmp_path / "report.html", scores=tmp_path / "scores")
    assert_report_shows(tmp_path / "report.html", 4)


@pytest.mark.parametrize("kind", ["tucker", "masked"])
def test_a_stored_tucker_model_is_updated(release, kind, tmp_path):
    model = shutil.copytree(release.directory / kind, tmp_path / "model")
    result = mach_spark.update(model, release.window(2))
    assert (result.entries, result.late, result.steps) == (SERIES * DAY, 0, DAY)
    after = mach_spark.load(model)
    assert (after.shape[2], after.fit.updates) == (4 * DAY, 1)
    assert mach_spark.evaluate(model, release.window(1)).accuracy > 0.9
    scores = mach_spark.score(model, [release.window(3), release.window(4)])
    assert_spike_is_worst(records.scores(scores), day=6)


def test_a_stored_model_of_sparse_counts_is_scored_and_updated(release, tmp_path):
    model = shutil.copytree(release.directory / "sparse", tmp_path / "model")
    flows = pd.read_parquet(release.input("flows-2"))
    assert_scanner_is_worst(records.scores(mach_spark.score(model, flows)))
    early = flows.time < SCAN_TIME - pd.Timedelta(hours=4)
    assert mach_spark.update(model, flows[early]).steps == 6
    assert_scanner_is_worst(records.scores(mach_spark.score(model, flows[~early])))


def test_the_release_refuses_a_quantized_model(release, tmp_path):
    assert_quantized_model_is_refused(release, tmp_path)


def test_stored_scores_are_reported_on(release, tmp_path):
    scores = release.directory / "scores"
    mach_spark.report(release.directory / "tucker", tmp_path / "report.html", scores=scores)
    assert_report_shows(tmp_path / "report.html", 4)


def test_detect_carries_on_in_a_stored_directory(release, tmp_path):
    directory = shutil.copytree(release.directory / "watch", tmp_path / "watch")
    result = assert_detect_carries_on(
        directory,
        last_window=release.window(3),
        next_window=release.window(4),
        fault_end=TIMES[SPIKES[6][2] + SPIKE_STEPS - 1],
    )
    assert (result.entries, result.model.shape[2]) == (SERIES * LAST_STEPS, len(TIMES))
    assert_report_shows(directory / "report.html", 4, 6)


def test_a_stream_carries_on_from_a_stored_checkpoint(release, tmp_path):
    # A checkpoint holds absolute paths, so the stream goes on where the release left it.
    incoming, state, output = map(release.directory.joinpath, ("incoming", "state", "batches"))
    model = shutil.copytree(release.directory / "streamed", tmp_path / "model")
    earlier = contents(output / "batch=000000")
    before = release.seen["monitoring"]["stream"]["scores"]
    shutil.copy(release.window(4), incoming)

    done = mach_spark.stream(incoming, model=model, checkpoint=state, output=output, once=True)
    assert (done.batches, done.files, done.entries, done.late) == (1, 1, SERIES * LAST_STEPS, 0)
    assert mach_spark.load(model).shape[2] == len(TIMES)
    assert_spike_is_worst(records.scores(done.scores), day=6)
    assert done.scores.incidents[0].start == before["incidents"][0]["start"]
    assert contents(output / "batch=000000") == earlier
    assert len(pd.read_parquet(output)) == before["rows"] + len(STEADY_HOSTS) * LAST_STEPS

    mach_spark.report(model, tmp_path / "report.html", scores=output)
    assert_report_shows(tmp_path / "report.html", 6)
