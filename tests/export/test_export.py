import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from mach_spark import InputError, export
from mach_spark.cli import main
from mach_spark.export import reconstruction
from tests.handmade import handmade, hourly, indexed, named
from tests.support import ROOT

HOSTS = sorted(["007", "7", "a,b", "x..y", "größe", "主机"])
AXES = [named("host", HOSTS), named("metric", ["cpu", "disk", "mem"]), hourly(30)]


@pytest.fixture(params=[(3, 2, 4), (3, 2, None), (None, None, 1)], ids=str)
def model(request):
    return handmade(AXES, request.param, standardized=(1,))


def values_of(model):
    scaling = model.layout.scaling
    plain = np.einsum("abc,ia,jb,kc->ijk", model.core, *model.factors)
    return plain if scaling is None else plain * scaling.scale + scaling.mean


def assert_rows(path, model, keep=lambda rows: slice(None)):
    cells = pd.MultiIndex.from_product(model.labels, names=model.modes)
    expected = pd.DataFrame({"value": values_of(model).ravel()}, cells).reset_index()
    found = pd.read_parquet(path).sort_values(list(model.modes), ignore_index=True)
    expected = expected[keep(expected)].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_documented_lines_give_the_model(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    export("model", "model.npz", format="npz")
    names = {}
    for lines in re.findall(r"```python\n(.*?)```", (ROOT / "docs/export.md").read_text(), re.S):
        exec(lines, names)
    scaling = model.layout.scaling
    for standardized in (names["in_tensorly"].to_tensor(), names["in_pyttb"].full().data):
        assert np.allclose(standardized * scaling.scale + scaling.mean, values_of(model))
    assert np.allclose(names["values"], values_of(model))


def test_npz_has_labels_and_no_pickle(tmp_path, model):
    export(model, tmp_path / "no-suffix", format="npz")
    with np.load(tmp_path / "no-suffix", allow_pickle=False) as file:
        saved = dict(file)
    assert saved["labels_1"].tolist() == HOSTS
    assert np.array_equal(saved["labels_3"], model.labels[2])
    assert saved["modes"].tolist() == ["host", "metric", "time"]
    assert ("factor_3" in saved) == (model.matrices[2] is not None)


def test_mat_holds_the_model(tmp_path, model):
    export(model, tmp_path / "m.mat", format="mat")
    saved = loadmat(tmp_path / "m.mat")
    factors = [f if isinstance(f, np.ndarray) else f.toarray() for f in saved["factors"][:, 0]]
    values = np.einsum("abc,ia,jb,kc->ijk", saved["core"], *factors)
    assert np.allclose(values * saved["scale"] + saved["offset"], values_of(model))
    hosts, _, times = saved["labels"][:, 0]
    assert [label.item() for label in hosts[:, 0]] == HOSTS
    assert times[1, 0] == pd.Timestamp("2024-03-01 01:00Z").timestamp()


def test_csv_holds_the_model(tmp_path, model):
    export(model, tmp_path / "csv", format="csv")
    core = pd.read_csv(tmp_path / "csv/core.csv", dtype={"host": str})
    assert np.allclose(core.value, model.core.ravel())
    for mode, (axis, matrix) in enumerate(zip(AXES, model.matrices, strict=True), 1):
        if matrix is None:
            assert core[axis.name].unique().tolist() == axis.text()
            continue
        factor = pd.read_csv(tmp_path / f"csv/factor-{mode}.csv", dtype=str)
        assert factor.pop(axis.name).tolist() == axis.text()
        assert np.array_equal(factor.astype(float), matrix)
        assert core[axis.name].unique().tolist() == list(factor)
    scaling = pd.read_csv(tmp_path / "csv/scaling.csv", index_col="metric")
    assert np.allclose(
        scaling.loc[["cpu", "disk", "mem"], "scale"], model.layout.scaling.scale.flat
    )


def test_csv_has_no_formula(tmp_path):
    risky = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "  =1", "'quoted"]
    model = handmade([named("=name", [*risky, "a=b", 'say "x"']), *indexed(4)], (2, 2))
    export(model, tmp_path / "csv", format="csv")
    cells = pd.read_csv(tmp_path / "csv/factor-1.csv", dtype=str)["'=name"]
    assert set(cells) == {"a=b", 'say "x"', *(f"'{label}" for label in risky)}


@pytest.mark.parametrize("tile", [7, 64, 200, 10**6])
def test_the_reconstruction_does_not_depend_on_the_tiles(tmp_path, monkeypatch, model, tile):
    monkeypatch.setattr(reconstruction, "tile_entries", lambda engine: tile)
    export(model, tmp_path / "out", format="reconstruction")
    assert_rows(tmp_path / "out", model)


@pytest.mark.spark
def test_spark_writes_the_same_reconstruction(tmp_path, monkeypatch, spark):
    monkeypatch.setattr(reconstruction, "tile_entries", lambda engine: 64)
    model = handmade(AXES, (3, 2, None), standardized=(0, 1))
    export(model, tmp_path / "out", format="reconstruction", engine="spark")
    assert len(list((tmp_path / "out").glob("part-*"))) > 1
    assert_rows(tmp_path / "out", model)


@pytest.mark.parametrize(
    ("select", "keep"),
    [
        ("host=7, 007,7", lambda rows: rows.host.isin(["7", "007"])),
        ("host=a,b", lambda rows: rows.host == "a,b"),
        ("host=x..y", lambda rows: rows.host == "x..y"),
        ('host="a,b",7', lambda rows: rows.host.isin(["a,b", "7"])),
        ("time=..2024-03-01T03:00+01:00", lambda rows: rows.time < "2024-03-01 02:00"),
        ({"time": slice("2024-03-02", None)}, lambda rows: rows.time >= "2024-03-02"),
    ],
)
def test_selections(tmp_path, model, select, keep):
    export(model, tmp_path / "out", format="reconstruction", select=select)
    assert_rows(tmp_path / "out", model, keep)


def test_the_command_selects_indices_in_their_own_base(tmp_path, capsys):
    model = handmade(indexed(5, 6, 7, base=1), (2, 2, 2))
    model.save(tmp_path / "model")
    command = ["export", str(tmp_path / "model"), "--output", str(tmp_path / "out"), "--json"]
    command += ["--format", "reconstruction", "--select", "i1=5", "--select", "i3=2..4"]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["shape"] == [1, 6, 2]
    assert_rows(tmp_path / "out", model, lambda rows: (rows.i1 == 5) & rows.i3.isin([2, 3]))
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "xlsx"}, "npz, mat, csv or reconstruction"),
        ({"format": "npz", "select": "host=7"}, 'is for format="reconstruction"'),
        ({"select": "host"}, "MODE=A,B"),
        ({"select": "rack=1"}, "no mode 'rack'"),
        ({"select": "host=8"}, "no label '8'"),
        ({"select": ["host=7", "HOST=007"]}, "'host' twice"),
        ({"select": {"host": []}}, "no label of mode 'host'"),
        ({"select": "time=2030-01-01.."}, "selects nothing"),
    ],
)
def test_bad_requests_leave_nothing(tmp_path, options, message):
    model = handmade(AXES, (2, 2, 2))
    with pytest.raises(InputError, match=message):
        export(model, tmp_path / "out", **{"format": "reconstruction"} | options)
    assert not list(tmp_path.iterdir())


def test_absurd_sizes_are_refused_but_a_part_is_written(tmp_path, monkeypatch):
    model = handmade(indexed(*[10**4] * 5), [1] * 5)
    with pytest.raises(InputError, match=r"1e\+20 cells"):
        export(model, tmp_path / "out", format="reconstruction")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**6))
    select = {"i1": 0, "i2": 0, "i3": 0}
    with pytest.raises(InputError, match="free; narrow it"):
        export(model, tmp_path / "out", format="reconstruction", select=select)
    export(model, tmp_path / "out", format="reconstruction", select=select | {"i4": 0})
    assert len(pd.read_parquet(tmp_path / "out")) == 10**4
