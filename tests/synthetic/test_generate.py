import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from mach_spark import InputError
from mach_spark.api.generate import generate
from mach_spark.cli import main
from mach_spark.synthetic import writing as module
from mach_spark.synthetic.random_numbers import permuted
from mach_spark.synthetic.writing import SYNTHETIC_MARKER

SMALL = {
    "kernel": {"shape": (7, 11, 13, 5)},
    "monitoring": {"shape": (6, 12, 100)},
    "sparse": {"shape": (300, 200, 20), "entries": 5000},
}


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(module, "ROW_GROUP", 500)


def made(path, kind, **options):
    generate(kind, path, **options)
    return pd.read_parquet(path)


def test_kernel_has_the_formula_and_the_plain_schema(tmp_path, small_groups):
    rows = made(tmp_path / "k", "kernel", shape="20,30,10")
    i, j, k = np.indices((20, 30, 10)).reshape(3, -1)
    assert np.array_equal(rows[["i1", "i2", "i3"]].T, [i, j, k])
    assert np.allclose(rows.value, 1 / np.sqrt((i + 1) ** 2 + (j + 1) ** 2 + (k + 1) ** 2))
    assert list(map(str, rows.dtypes)) == ["int32", "int32", "int32", "float64"]
    assert pq.read_metadata(tmp_path / "k/part-000000.parquet").row_group(0).num_rows == 500


@pytest.mark.parametrize("kind", SMALL)
def test_shuffling_keeps_the_rows(tmp_path, small_groups, kind):
    plain = made(tmp_path / "a", kind, **SMALL[kind])
    mixed = made(tmp_path / "b", kind, shuffle=True, **SMALL[kind])
    key = list(plain.columns[:-1])
    assert not plain.duplicated(key).any()
    places = mixed.merge(plain.reset_index(), on=[*key, "value"])["index"]
    assert sorted(places) == list(range(len(plain)))
    assert abs(np.corrcoef(places, np.arange(len(places)))[0, 1]) < 0.05
    assert np.ptp(places[:100]) > 0.9 * len(plain)


@pytest.mark.parametrize("count", [1, 2, 3, 64, 65, 1000])
def test_the_order_is_a_permutation(count):
    assert sorted(permuted(np.arange(count), count, 3)) == list(range(count))


@pytest.mark.parametrize(
    ("shape", "entries"),
    [((4, 5, 6), 120), ((4, 5, 6), 119), ((50, 1, 40), 900), ((9, 9), 1), ((10**5,) * 4, 3000)],
)
def test_sparse_coordinates_are_distinct_at_any_density(tmp_path, shape, entries):
    index = made(tmp_path / "s", "sparse", shape=shape, entries=entries).drop(columns="value")
    assert len(index.drop_duplicates()) == len(index) == entries
    assert ((index >= 0) & (index < list(shape))).all(axis=None)


def test_sparse_counts_are_skewed_in_every_mode_and_seeded(tmp_path):
    options = {"shape": (2000, 1000, 500), "entries": 30000}
    rows = made(tmp_path / "a", "sparse", **options)
    assert ((rows.value >= 1) & (rows.value % 1 == 0)).all()
    for name, length in zip(["i1", "i2", "i3"], options["shape"], strict=True):
        assert rows[name].value_counts().iloc[: length // 20].sum() > 0.2 * len(rows)
    assert not rows.equals(made(tmp_path / "b", "sparse", seed=1, **options))


def test_the_fleet_has_a_daily_rhythm_and_the_incidents_that_it_lists(tmp_path):
    rows = made(tmp_path / "f", "monitoring", shape=(8, 4, 1152))
    series = rows.pivot(index="time", columns=["host", "metric"], values="value")
    series = (series - series.mean()) / series.std()
    assert np.abs(np.fft.rfft(series.mean(axis=1))).argmax() == 4
    incidents = json.loads((tmp_path / "f" / SYNTHETIC_MARKER).read_text())["incidents"]
    assert len(incidents) == 6
    for incident in incidents:
        for metric in incident["metrics"]:
            jumps = series[incident["host"], metric].diff()
            assert jumps.idxmax() == pd.Timestamp(incident["start"])
            assert jumps.shift(-1).idxmin() == pd.Timestamp(incident["end"])


def test_the_fleet_as_indices_has_a_slowly_decaying_spectrum(tmp_path):
    rows = made(tmp_path / "f", "monitoring", shape=(40, 5, 600), indices=True)
    assert list(rows) == ["i1", "i2", "i3", "value"]
    values = np.linalg.svd(rows.value.to_numpy().reshape(40, -1), compute_uv=False)
    assert values[8] > 0.7 * values[7]
    assert values[8] < 0.2 * values[0]


@pytest.mark.spark
@pytest.mark.parametrize("kind", SMALL)
def test_both_engines_write_the_same_files(tmp_path, spark, kind):
    written = []
    for engine in ("local", "spark"):
        generate(kind, tmp_path / engine, engine=engine, shuffle=True, **SMALL[kind])
        written.append({file.name: file.read_bytes() for file in (tmp_path / engine).iterdir()})
    assert written[0] == written[1]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("cube", {}, "kernel, monitoring or sparse"),
        ("kernel", {"shape": "5"}, "at least two"),
        ("kernel", {"shape": "5,0"}, "`shape` takes whole numbers"),
        ("kernel", {"shape": "99999,99999,99999"}, "too many"),
        ("kernel", {"entries": 5}, "is for sparse"),
        ("monitoring", {"shape": "5,5"}, "hosts,metrics,steps"),
        ("sparse", {"shape": "5,5", "entries": 26}, "25 cells"),
        ("sparse", {"shape": "2000000000,5", "memory": "1g"}, "memory budget"),
    ],
)
def test_bad_requests_leave_nothing(tmp_path, kind, options, message):
    with pytest.raises(InputError, match=message):
        generate(kind, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_replaces_only_when_told(tmp_path, capsys):
    command = ["generate", "kernel", "--output", str(tmp_path / "k"), "--json", "--shape"]
    assert main([*command, "3,4"]) == 0
    assert json.loads(capsys.readouterr().out)["entries"] == 12
    assert main([*command, "2,2"]) == 2
    assert main([*command, "2,2", "--overwrite"]) == 0
    assert len(pd.read_parquet(tmp_path / "k")) == 4
