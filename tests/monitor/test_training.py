"""When `decompose` trains no detector, and how a model without one is still watched."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mach_spark import decompose, detect, load, score
from mach_spark.cli import main
from tests import fleets
from tests.fleets import DAY, TIMES, rows, spiked


def has_detector(model, path):
    model.save(path)
    return (path / "detector.parquet").exists()


def test_the_flag_skips_the_detector_and_changes_no_factor(x, model, tmp_path, capsys):
    rows(x, 0, 3 * DAY).to_parquet(tmp_path / "rows.parquet")
    table = ["--modes", "host,metric,time", "--time-bucket", "15min", "--ranks", "3,3,3", "-p", "1"]
    output = ["--output", str(tmp_path / "model"), "--json", "--no-detector"]
    assert main(["decompose", str(tmp_path / "rows.parquet"), *table, *output]) == 0
    assert not any("detector" in note for note in json.loads(capsys.readouterr().out)["notes"])
    assert not (tmp_path / "model" / "detector.parquet").exists()
    assert has_detector(model, tmp_path / "default")
    np.testing.assert_allclose(load(tmp_path / "model").reconstruct(), model.reconstruct())


def test_score_and_detect_learn_from_their_data_if_the_model_has_no_detector(x, tmp_path):
    model = fleets.trained(x, days=2, detector=False)
    x = spiked(spiked(x, "h4", "disk", 3 * DAY + 50), "h6", "cpu", 4 * DAY + 5)
    scores = score(model, rows(x, 2 * DAY, 4 * DAY))
    assert any("come from this data" in note for note in scores.notes)
    model.save(tmp_path / "model")
    for found in scores, detect(rows(x, 2 * DAY, 4 * DAY), tmp_path).scores:
        assert (found.incidents[0].hosts, found.incidents[0].start) == (("h4",), str(TIMES[338]))
    later = detect(rows(x, 4 * DAY, 4 * DAY + 10), tmp_path).scores
    assert (later.incidents[0].hosts, later.notes) == (("h6",), ())


def test_an_image_gets_no_detector_that_outweighs_its_model(tmp_path):
    model = decompose(np.random.default_rng(0).random((60, 60, 3)), (8, 8, 3))
    [note] = (note for note in model.fit.notes if "detector" in note)
    assert "i3 may not be time" in note
    assert not has_detector(model, tmp_path / "model")


@pytest.mark.parametrize("last", ["year", "time"])
def test_ratings_stay_inside_the_memory_budget(last, tmp_path):
    random = np.random.default_rng(0)
    columns = {"user": 600, "film": 9000, last: 23}
    ratings = pd.DataFrame({name: random.integers(0, n, 80_000) for name, n in columns.items()})
    ratings = ratings.drop_duplicates().assign(rating=lambda table: 1 + table.user % 5)
    options = {"modes": list(columns), "value": "rating", "missing": "ignore", "memory": "256m"}
    tracemalloc.start()
    try:
        model = decompose(ratings, 2, kind="cp", max_scans=6, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 256 << 20
    assert model.fit.entries == len(ratings)


def test_a_detector_that_would_pass_the_budget_is_skipped_with_a_note(tmp_path):
    index = pd.MultiIndex.from_product([range(30_000), TIMES[:8]], names=["host", "time"])
    table = pd.DataFrame({"value": np.random.default_rng(0).random(len(index))}, index)
    options = {"modes": "host,time", "time_bucket": "15min", "memory": "256m"}
    model = decompose(table.reset_index(), (2, 2), **options)
    assert any("no detector was trained: watching 30,000" in note for note in model.fit.notes)
    assert not has_detector(model, tmp_path / "model")
