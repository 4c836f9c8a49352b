import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark.models.held_out import HeldOut
from tests import reference as ref
from tests.comparing import contents
from tests.support import ROOT


def fleet():
    """The table behind the stored fixture."""
    x = 50 + ref.planted((4, 2, 48), (2, 2, 3), noise=0.05)
    labels = [["007", "7", "NA", "é"], ["cpu", "mem"], pd.date_range("2024-01-01", None, 48, "h")]
    index = pd.MultiIndex.from_product(labels, names=["host", "metric", "time"])
    return x, pd.DataFrame({"value": x.ravel()}, index)


def fitted(ranks=(3, 2, 4)):
    options = {"modes": "host,metric,time", "time_bucket": "1h", "standardize": "metric"}
    return mach_spark.decompose(fleet()[1], ranks, p=1, **options)


@pytest.mark.parametrize("ranks", [(3, 2, 4), (2, 2, "all")])
def test_a_model_comes_back_whole(ranks, tmp_path):
    model = fitted(ranks)
    model.save(tmp_path / "first")
    loaded = mach_spark.load(tmp_path / "first")
    np.testing.assert_array_equal(loaded.reconstruct(), model.reconstruct())
    assert loaded.fit == model.fit
    loaded.save(tmp_path / "second")
    assert contents(tmp_path / "second") == contents(tmp_path / "first")


def test_format_version_1_opens():
    model = mach_spark.load(ROOT / "tests/fixtures/model-1")
    assert model.labels[:2] == [["007", "7", "NA", "é"], ["cpu", "mem"]]
    assert model.labels[2][-1] == np.datetime64("2024-01-02T23:00")
    assert (model.detector.version, len(model.detector.table)) == (1, 4 * 2)
    assert model.accuracy == pytest.approx(mach_spark.evaluate(model, fleet()[1]).accuracy)
    np.testing.assert_allclose(model.reconstruct(), fleet()[0], atol=0.2)


def test_pandas_reads_a_model_without_the_package(tmp_path):
    x = ref.planted((6, 7, 8), (2, 3, 2))
    mach_spark.decompose(x, (2, 3, 2), p=1, output=tmp_path / "m")
    ranks = json.loads((tmp_path / "m/model.json").read_text())["ranks"]
    core = pd.read_parquet(tmp_path / "m/core.parquet")["value"].to_numpy().reshape(ranks)
    factors = [pd.read_parquet(tmp_path / f"m/factor-{n}.parquet") for n in (1, 2, 3)]
    assert (
        ref.distance(ref.times(core, [f.set_index("index").to_numpy() for f in factors]), x) < 1e-9
    )


def test_keys_that_a_later_release_adds_are_no_damage(tmp_path):
    model = shutil.copytree(ROOT / "tests/fixtures/model-1", tmp_path / "model")
    header = json.loads((model / "model.json").read_text())
    for record in (header, header["fit"], header["table"], header["baseline"], *header["modes"]):
        record["added_later"] = 1
    (model / "model.json").write_text(json.dumps(header))
    known = mach_spark.load(ROOT / "tests/fixtures/model-1")
    assert mach_spark.load(model).fit == known.fit
    assert mach_spark.evaluate(model, fleet()[1]).accuracy == pytest.approx(known.accuracy)


def test_an_update_drops_the_held_out_figures_of_the_fit():
    model = fitted()
    held_out = HeldOut(10, (), 0.9, 1.0, (0.8, 1.2), 0.5, 2.0, ("time",))
    model = replace(model, fit=replace(model.fit, held_out=held_out))
    later = fleet()[1].reset_index()
    later["time"] += pd.Timedelta(hours=48)
    assert mach_spark.update(model, later).model.fit.held_out is None
