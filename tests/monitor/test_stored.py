"""What version 1 of the formats wrote, for a day of `fleets.values()` and two streamed files."""

import shutil

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, load, score, update
from mach_spark.monitor.results import Silence
from mach_spark.monitor.score_store import SCORES, read_scores
from mach_spark.storage.locate import locate
from tests import reference
from tests.fleets import TIMES, rows, spiked
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures"


def test_a_stored_updated_model_goes_on_where_it_stopped(x):
    model = load(STORED / "updated-model-1")
    assert (model.shape, model.fit.updates) == ((10, 5, 112), 2)
    np.testing.assert_array_equal(model.history.weights, np.repeat([0.25, 0.5, 1], [96, 8, 8]))
    result = update(model, rows(x, 96, 120))
    assert (result.entries, result.late) == (8 * 50 + 8 * 5, 16 * 50 - 8 * 5)  # h7 was silent
    assert reference.accuracy(x[..., :96], result.model.reconstruct()[..., :96]) > 0.8


def test_the_first_detector_state_migrates(x, tmp_path):
    model, x = load(STORED / "updated-model-1"), spiked(x, "h4", "disk", slice(150, 153))
    model.save(tmp_path / "unchanged")
    updated = update(load(tmp_path / "unchanged"), rows(x, 112, 140)).model
    for scores in (score(model, rows(x, 112, 200)), score(updated, rows(x, 140, 200))):
        [incident] = (found for found in scores.incidents if found.kind == "change")
        assert (incident.hosts, incident.start, incident.steps) == (("h4",), str(TIMES[150]), 3)
        assert np.median(scores.table["score"]) == pytest.approx(1, abs=0.25)


def test_the_second_detector_state_goes_on_with_its_open_incident(x):
    """It has five hosts and two metrics, and was updated in the middle of a fault."""
    x = spiked(x, "h4", "disk", slice(130, 150))
    x[5:] = x[:, 2:] = np.nan
    [before] = read_scores(locate(STORED / "scores-with-incidents-1")).incidents
    [after] = score(STORED / "detector-2", rows(x, 140, 180)).incidents
    assert (before.hosts, before.start, before.status) == (("h4",), str(TIMES[130]), "open")
    assert (after.hosts, after.start, after.status) == (("h4",), str(TIMES[130]), "closed")
    assert 20 <= after.steps <= 26  # A young baseline takes a few steps to let go of a fault.


def test_the_third_detector_state_goes_on_with_its_open_incident(x):
    """It has five hosts and two metrics, and was updated until step 240."""
    x = spiked(x, "h4", "disk", slice(230, 250))
    x[5:] = x[:, 2:] = np.nan
    scores = score(STORED / "detector-3", rows(x, 240, 280))
    [after] = scores.incidents
    assert (after.hosts, after.start, after.status) == (("h4",), str(TIMES[230]), "closed")
    assert after.id == "83af5e919317"
    assert np.median(scores.table["score"]) == pytest.approx(1, abs=0.1)


def test_stored_scores_of_a_stream():
    directory = STORED / "stream-scores-1"
    scores, table = read_scores(locate(directory)), pd.read_parquet(directory)
    assert (scores.rows, scores.alerts) == (len(table), table.alert.sum())
    worst = scores.incidents[0]
    assert (worst.labels, worst.start, worst.steps) == ({"host": "h4"}, str(TIMES[100]), 2)
    assert worst.trace.series == "h4/disk"
    assert scores.silent == (Silence("host", "h7", str(TIMES[104])),)
    header = SCORES.read(locate(directory / "batch=000001"))[0]
    assert header["stream"]
    assert [(own["path"], *own) for own in header["files"]] == [
        ("b.parquet", "path", "size", "modified")
    ]


def test_damaged_scores_are_refused(tmp_path):
    copy = shutil.copytree(STORED / "stream-scores-1" / "batch=000000", tmp_path / "scores")
    (copy / SCORES.marker).write_text('{"format_version": 1, "crc32": {}}')
    with pytest.raises(InputError, match="damaged"):
        read_scores(locate(copy))
