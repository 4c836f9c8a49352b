"""One suite for every kind of model: the store, the commands and the methods for notebooks."""

import doctest
import functools
import inspect
import json

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from tests import reference as ref
from tests.comparing import contents
from tests.support import ROOT

KINDS = {
    "tucker": {"ranks": 2},
    "tucker-n": {"ranks": "2,2,all"},
    "cp": {"ranks": 2, "kind": "cp"},
    "non-negative-cp": {"ranks": 2, "kind": "cp", "non_negative": True},
    "non-negative-tucker": {"ranks": 2, "non_negative": True},
    "quantized-tucker": {"ranks": 2, "quantize": True, "max_error": 0.025},
    "wavelet": {"ranks": 2, "wavelet": "db2", "max_error": 0.05},
}
NEW_KINDS = list(KINDS)[2:]
HOSTS = ["<b>$x^$", "db", "web-1", "web-2", "web-3", "web-4"]
HOURS = pd.date_range("2024-01-01", periods=150, freq="h")
X = ref.planted_cp((6, 3, 150), 2, noise=0.02, non_negative=True)[0]
TABLE = {"modes": "host,metric,time", "time_bucket": "1h"}


def rows(x=X, hosts=HOSTS, hours=HOURS):
    labels = [hosts, ["cpu", "mem", "net"], hours]
    index = pd.MultiIndex.from_product(labels, names=["host", "metric", "time"])
    return pd.DataFrame({"value": x.ravel()}, index).reset_index()


@functools.cache
def fitted(kind):
    return mach_spark.decompose(rows(), **KINDS[kind], **TABLE)


@pytest.fixture(params=KINDS)
def model(request):
    return fitted(request.param)


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def test_it_comes_back_whole(model, tmp_path):
    model.save(tmp_path / "first")
    loaded = mach_spark.load(tmp_path / "first")
    np.testing.assert_array_equal(loaded.reconstruct(), model.reconstruct())
    assert (loaded.fit, repr(loaded)) == (model.fit, repr(model))
    loaded.save(tmp_path / "second")
    assert contents(tmp_path / "second") == contents(tmp_path / "first")
    version = json.loads((tmp_path / "first/model.json").read_text())["format_version"]
    assert version == {"tucker": 1, "quantized-tucker": 3}.get(model.kind, 2)


@pytest.mark.parametrize("kind", ["cp", "non-negative-tucker", "wavelet"])
def test_format_version_2_opens(kind):
    model = mach_spark.load(ROOT / f"tests/fixtures/{kind}-model-2")
    assert (model.kind, model.labels[0]) == (kind, HOSTS)
    assert model.accuracy == pytest.approx(ref.accuracy(X, model.reconstruct()))


def test_evaluate_and_the_energies_agree_with_a_dense_recomputation(model):
    values = model.reconstruct()
    assert mach_spark.evaluate(model, rows()).accuracy == pytest.approx(ref.accuracy(X, values))
    few = np.where(np.random.default_rng(0).random(X.shape) < 0.2, X, 0)
    found = mach_spark.evaluate(model, scipy.sparse.coo_array(few))
    assert found.accuracy == pytest.approx(ref.accuracy(few, values))
    for mode in range(3):
        shares = np.square(ref.unfold(values, mode)).sum(axis=1) / np.square(X).sum()
        np.testing.assert_allclose(model.label_energies(mode), shares, atol=1e-12)
    patterns, weights = model.time_basis(2.0)
    np.testing.assert_allclose(2 * patterns @ weights.T, values.reshape(18, -1), atol=1e-9)
    np.testing.assert_allclose(weights.T @ weights, np.eye(weights.shape[1]), atol=1e-9)


@pytest.mark.parametrize("kind", NEW_KINDS)
def test_a_fault_is_scored_and_reported(kind, tmp_path):
    model, today = fitted(kind), X[:, :, :40].copy()
    today[3, 1, 20:26] += 20 * X.std()
    later = HOURS[:40] + pd.Timedelta(hours=150)
    scores = mach_spark.score(model, rows(today, hours=later), output=tmp_path / "scores")
    assert "web-2" in str(scores.incidents[0])
    mach_spark.report(model, tmp_path / "r.html", scores=tmp_path / "scores", against=fitted("cp"))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<b>$x" not in page
    assert ("Scalogram" in page) == (kind == "wavelet")


@pytest.mark.parametrize("kind", NEW_KINDS)
def test_an_update_is_refused_with_the_reason(kind, tmp_path):
    fitted(kind).save(tmp_path / "m")
    before = contents(tmp_path / "m")
    with pytest.raises(InputError, match="model can't be updated, as "):
        mach_spark.update(tmp_path / "m", rows(hours=HOURS + pd.Timedelta(hours=150)))
    assert contents(tmp_path / "m") == before


@pytest.mark.parametrize("kind", NEW_KINDS)
def test_every_export_holds_the_model(kind, tmp_path):
    model = fitted(kind)
    for format in ("npz", "mat", "csv", "reconstruction"):
        mach_spark.export(model, tmp_path / format, format=format)
    name, array = ("weights", model.weights) if model.kind == "cp" else ("core", model.core)
    np.testing.assert_array_equal(np.load(tmp_path / "npz")[name], array)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "mat")[name].squeeze(), array)
    np.testing.assert_allclose(pd.read_csv(tmp_path / f"csv/{name}.csv")["value"], array.ravel())
    values = pd.read_parquet(tmp_path / "reconstruction")["value"]
    np.testing.assert_allclose(values, model.reconstruct().ravel())


def test_cp_goes_to_tensorly_and_pyttb_in_a_line_each():
    import pyttb
    import tensorly

    model = fitted("cp")
    theirs = tensorly.cp_tensor.CPTensor((model.weights, model.factors))
    np.testing.assert_allclose(theirs.to_tensor(), model.reconstruct())
    theirs = pyttb.ktensor(model.factors, model.weights)
    np.testing.assert_allclose(theirs.double(), model.reconstruct())


def test_factors_and_reconstructions_have_their_labels(model):
    factor = model.factor("host")
    assert (factor.index.name, list(factor.index), list(factor)) == ("host", HOSTS, ["c1", "c2"])
    np.testing.assert_array_equal(factor, model.factors[0])
    assert (model.factor(2).index == HOURS).all()
    part = model.to_xarray(host=["web-1", "db"], time=slice(HOURS[3], HOURS[9]))
    value = part.sel(host="db", metric="mem", time=HOURS[4])
    assert (part.shape, float(value)) == ((2, 3, 6), pytest.approx(model.reconstruct()[1, 1, 4]))


def test_transform_gives_new_hosts_their_least_squares_rows(model):
    found = model.transform(rows(3 * X[[1, 4]], ["new-1", "new-2"]), "host")
    assert (found.index.name, list(found.index)) == ("host", ["new-1", "new-2"])
    patterns = np.linalg.pinv(model.factors[0]) @ ref.unfold(model.reconstruct(), 0)
    solve = scipy.optimize.nnls if model.non_negative else np.linalg.lstsq
    expected = [solve(patterns.T, 3 * own)[0] for own in ref.unfold(X, 0)[[1, 4]]]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("kind", list(KINDS)[:-2])
def test_transform_gives_new_steps_their_rows(kind):
    model, later = fitted(kind), HOURS[:5] + pd.Timedelta(days=30)
    found = model.transform(rows(X[:, :, :5], hours=later), "time")
    assert (found.index == later).all()
    assert list(found) == list(model.factor("time"))
    assert ref.distance(found.to_numpy(), model.factor("time")[:5].to_numpy()) < 0.01


@pytest.mark.parametrize(("kind", "ranks"), [("tucker", (2, 3, 3)), ("cp", 3)])
def test_transform_scales_a_new_host_and_skips_its_gaps(kind, ranks):
    options = {"kind": kind, "standardize": "host", "missing": "ignore"}
    model = mach_spark.decompose(rows(), ranks, **options, **TABLE)
    twin = rows(100 + 7 * X[2], ["new"])
    np.testing.assert_allclose(model.transform(twin, "host"), model.factors[0][2:3], atol=0.01)
    half = rows(X[2], ["web-1"])[::2]
    np.testing.assert_allclose(model.transform(half, "host"), model.factors[0][2:3], atol=0.02)


@pytest.mark.parametrize("kind", ["cp", "wavelet"])
def test_views_name_the_kind_and_keep_labels_as_text(kind, tmp_path):
    model = fitted(kind)
    assert f"{model.title} model of 6 x 3 x 150 (host, metric, time)" in repr(model)
    assert "&lt;b&gt;$x^$, db, web-1, …, web-4" in model._repr_html_()
    figure = model.plot(components=2)
    figure.savefig(tmp_path / "plot.png", dpi=20)
    assert len(figure.axes) == 6
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()} == set(HOSTS)


def test_a_last_mode_that_is_not_time_is_no_curve():
    tags = [f"tag-{number}" for number in range(150)]
    model = mach_spark.decompose(X, 2, labels={"user": None, "item": None, "tag": tags})
    assert not any(axes.lines for axes in model.plot().axes)


@pytest.mark.parametrize("method", ["factor", "transform", "plot", "to_xarray"])
def test_the_example_runs(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = inspect.getdoc(getattr(mach_spark.Model, method)), {"np": np}
    example = doctest.DocTestParser().get_doctest(text, scope | globals(), method, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_command_takes_the_kinds(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    command = ["decompose", str(tmp_path / "x.npy"), "--output", str(tmp_path / "m"), "--overwrite"]
    assert main([*command, "--kind", "cp", "--ranks", "2", "--non-negative", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["kind"], record["non_negative"]) == ("cp", True)
    np.testing.assert_allclose(record["weights"], fitted("non-negative-cp").weights)
    assert main([*command, "--wavelet", "haar", "--max-error", "0.2"]) == 0
    assert "Note: took the mode i3 as time" in capsys.readouterr().out
