"""What release 0.2 stored is still of use. The fixtures were written by these calls:

    detect(window(0, 192), "detect-directory-1", ranks=3, warm_up=96)
    detect(window(192, 240), "detect-directory-1")
    decompose(flows()[0], 2, output="sparse-detector-2", modes="src,dst,time", time_bucket="1h",
              count=True)

The directory's report.html was then deleted.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, detect, load, rollback, score, update
from tests import fleets
from tests.comparing import contents
from tests.compatibility.directories import assert_detect_carries_on
from tests.compatibility.inputs import SCAN_TIME, SCANNER, flows
from tests.fleets import TIMES
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures"


def window(start, stop):
    """Three metrics of every host, with a fault in the first window and one across step 240."""
    values = fleets.spiked(fleets.values(), "h2", "cpu", slice(150, 154))
    values = fleets.spiked(values, "h4", "disk", slice(234, 246))
    values[:, 3:] = np.nan
    return fleets.rows(values, start, stop)


@pytest.fixture
def directory(tmp_path):
    return shutil.copytree(STORED / "detect-directory-1", tmp_path / "watch")


@pytest.fixture
def sparse_model(tmp_path):
    return shutil.copytree(STORED / "sparse-detector-2", tmp_path / "model")


def test_detect_carries_on_with_the_next_window(directory):
    result = assert_detect_carries_on(
        directory, last_window=window(192, 240), next_window=window(240, 300), fault_end=TIMES[245]
    )
    assert (result.entries, result.scores.rows) == (10 * 3 * 60, 10 * 60)
    assert load(directory / "model").shape == (10, 3, 300)
    report = (directory / "report.html").read_text(encoding="utf-8")
    assert "h2/cpu" in report
    assert "h4/disk" in report


def test_a_repeated_window_gives_the_scores_that_were_stored(directory):
    result = detect(window(0, 192), directory)
    assert result.repeated
    [incident] = result.scores.incidents
    assert (incident.hosts, incident.start, incident.steps) == (("h2",), str(TIMES[150]), 4)


def test_the_first_window_after_the_upgrade_can_be_undone_but_no_earlier_one(directory):
    before = contents(directory / "scores")
    with pytest.raises(InputError, match="earlier releases can't be undone"):
        rollback(directory)
    first = detect(window(240, 300), directory, keep="1d")
    assert set(pd.read_parquet(directory / "scores").batch) == {1, 2}
    assert rollback(directory).undoable == 0
    assert contents(directory / "scores") == before
    assert detect(window(240, 300), directory).scores == first.scores


def test_a_batch_that_a_killed_run_left_is_taken_back_with_a_note(directory):
    """Release 0.2 wrote a batch before the model, and named in it the model that it had found."""
    fit = load(directory / "model").fit
    left = shutil.copytree(directory / "scores/batch=000001", directory / "scores/batch=000002")
    header = json.loads((left / "_scores.json").read_text())
    header["detect"]["model"] = [fit.updates, fit.entries, fit.norm]
    (left / "_scores.json").write_text(json.dumps(header))
    notes = detect(window(240, 300), directory).notes
    assert any("window 2" in note and "taken back" in note for note in notes)
    assert not pd.read_parquet(directory / "scores").duplicated(["host", "time"]).any()


def assert_scan_is_found(model, rows):
    """Score only the scan's hour, which is too little to learn from if the state was lost."""
    scores = score(model, rows[rows.time == SCAN_TIME])
    worst = scores.incidents[0]
    assert (worst.labels, worst.start) == ({"src": SCANNER}, str(SCAN_TIME))
    assert scores.alerts < 0.05 * scores.rows


def test_the_sparse_state_tells_a_scan_from_ordinary_flows(sparse_model):
    _, rows = flows()
    assert_scan_is_found(sparse_model, rows)
    ordinary = score(sparse_model, rows[rows.time < SCAN_TIME])
    assert ordinary.alerts == 0
    assert np.median(ordinary.table["score"]) == pytest.approx(1, abs=0.25)


def test_the_sparse_state_survives_an_update(sparse_model):
    _, rows = flows()
    result = update(sparse_model, rows[rows.time < SCAN_TIME - pd.Timedelta(hours=6)])
    assert (result.steps, result.late) == (4, 0)
    assert load(sparse_model).shape == (200, 200, 64)
    assert_scan_is_found(sparse_model, rows)
