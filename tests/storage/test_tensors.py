"""The directories that `prepare` and `sample` write."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from tests.cells import assert_same, pivot, read_cells, z_scores
from tests.support import ROOT

MODES, METRICS = ["host", "metric", "time"], ["cpu", "mem"]
OPTIONS = {"modes": MODES, "metrics": METRICS, "time_bucket": "5min", "standardize": "metric"}
# The fixtures are this table, prepared with OPTIONS and sampled with p=0.5, seed=7.
TABLE = pd.DataFrame(
    {
        "host": ["007", "7", "NA"] * 4,
        "time": pd.date_range("2024-01-01", periods=4, freq="5min").repeat(3),
        "cpu": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, None],
        "mem": [20, 70, 10, 80, 20, 80, 10, 80, 20, 80, 40, 50],
    }
)
FIXTURES = ROOT / "tests" / "fixtures"


def assert_same_model(first, second):
    np.testing.assert_allclose(first.reconstruct(), second.reconstruct(), atol=1e-9)
    assert [list(labels) for labels in first.labels] == [list(own) for own in second.labels]
    assert first.layout.time_mode == second.layout.time_mode
    assert first.layout.axes[2].step == second.layout.axes[2].step == 300 * 10**9


def test_a_tensor_of_version_1():
    assert_same(
        read_cells(FIXTURES / "tensor-v1"),
        z_scores(pivot(TABLE, MODES, metrics=METRICS), "metric"),
        atol=1e-12,
    )
    model = mach_spark.decompose(FIXTURES / "tensor-v1", (2, 2, 2), p=1)
    assert_same_model(model, mach_spark.decompose(TABLE, (2, 2, 2), p=1, **OPTIONS))
    assert mach_spark.evaluate(model, TABLE).accuracy == pytest.approx(model.accuracy)


def test_a_sample_of_version_1(prepared):
    cells, full = read_cells(FIXTURES / "sample-v1"), read_cells(FIXTURES / "tensor-v1")
    assert_same(cells, full[cells.index] / 0.5)
    assert_same(prepared(TABLE, p=0.5, seed=7, **OPTIONS)[0], cells, atol=1e-12)
    model = mach_spark.decompose(FIXTURES / "sample-v1", (2, 2, 2), method="hosvd")
    assert (model.fit.p, model.fit.seed, model.fit.entries) == (0.5, 7, 23)
    direct = mach_spark.decompose(TABLE, (2, 2, 2), method="hosvd", p=0.5, seed=7, **OPTIONS)
    assert_same_model(model, direct)


def test_the_commands_write_what_they_report(tmp_path, capsys, engine):
    np.save(tmp_path / "x.npy", array := np.arange(1.0, 6001).reshape(10, 20, 30))

    def run(command, data, output, *options):
        paths = [str(tmp_path / data), "--output", str(tmp_path / output)]
        assert main([command, *paths, "--json", "--engine", engine, *options]) == 0
        return json.loads(capsys.readouterr().out), read_cells(tmp_path / output)

    record, full = run("prepare", "x.npy", "tensor")
    assert (record["shape"], record["entries"]) == ([10, 20, 30], 6000)
    np.testing.assert_array_equal(full.sort_index(), array.ravel())
    record, cells = run("sample", "tensor", "sample", "-p", "0.25")
    assert record["sampled"] == len(cells) == pytest.approx(1500, abs=5 * 34)  # five deviations
    assert_same(cells, full[cells.index] * 4)


def test_an_earlier_tensor_is_replaced_only_when_asked_and_whole(tmp_path):
    output = tmp_path / "tensor"
    mach_spark.prepare(np.ones((2, 2)), output)
    with pytest.raises(InputError, match="overwrite=True"):
        mach_spark.prepare(np.ones((3, 3)), output)
    with pytest.raises(InputError, match="infinite"):
        mach_spark.prepare(np.full((3, 3), np.inf), output, overwrite=True)
    assert len(read_cells(output)) == 4
    mach_spark.prepare(np.ones((3, 3)), output, overwrite=True)
    assert len(read_cells(output)) == 9


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sample-v1", {"p": 0.5}, "is a sample already"),
        ("tensor-v1", {"time_bucket": "1h", "modes": MODES}, "leave out `time_bucket`"),
        ("tensor-v1", {"standardize": "host"}, "leave out `standardize`"),
        ("tensor-v1", {"p": 1e-9}, "sample"),
    ],
)
def test_what_a_stored_tensor_refuses(prepared, name, options, message):
    with pytest.raises(InputError, match=message):
        prepared(FIXTURES / name, **options)


def a_newer_version(tensor):
    header = json.loads((tensor / "_tensor.json").read_text())
    (tensor / "_tensor.json").write_text(json.dumps(header | {"format_version": 2}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (a_newer_version, "format version 2.* upgrade"),
        (lambda t: shutil.copy(t / "part-00000.parquet", t / "copy.parquet"), "is damaged"),
        (lambda t: shutil.copy(t / "_labels-2.parquet", t / "_labels-1.parquet"), "checksum"),
        (lambda t: (t / "_scaling.parquet").unlink(), "is damaged"),
        (lambda t: (t / "_tensor.json").write_text("{"), "is damaged"),
    ],
)
def test_a_damaged_tensor_is_refused(prepared, tmp_path, damage, message):
    damage(tensor := shutil.copytree(FIXTURES / "tensor-v1", tmp_path / "tensor"))
    with pytest.raises(InputError, match=message):
        prepared(tensor)
