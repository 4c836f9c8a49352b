"""`--quantize` keeps its error, states the largest one, and takes few bytes."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.fft
import scipy.sparse

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from mach_spark.models import tucker_errors
from mach_spark.tensor import wavelets
from tests import reference as ref
from tests.support import ROOT

X = ref.planted((20, 12, 40), (4, 3, 5), noise=0.05)
GAPS = np.random.default_rng(1).random(X.shape) < 0.3
FIXTURE = ROOT / "tests/fixtures/quantized-tucker-model-3"


def quantized(data, max_error, **options):
    return mach_spark.decompose(data, max_error=max_error, quantize=True, **options)


def size_of(directory):
    return sum(file.stat().st_size for file in directory.iterdir())


def assert_is_as_stated(model, x, max_error, unit=1.0):
    """NaNs in `x` do not count. The model was given `x` times `unit`."""
    errors = np.nan_to_num(model.reconstruct() / unit - x)
    error = np.linalg.norm(errors) / np.linalg.norm(np.nan_to_num(x))
    assert error <= max_error
    assert 1 - model.accuracy == pytest.approx(error, rel=1e-4)
    assert model.fit.largest_error / unit == pytest.approx(np.abs(errors).max(), rel=1e-6)
    assert not model.fit.largest_error_is_bound


def blocks_with_a_hole():
    """Two constant blocks among absent cells. The worst cell is the absent one inside a block."""
    x = np.zeros((30, 20, 25))
    x[:10, :8, :9] = 5.0
    x[15:, 10:, 12:] = 3.0
    x[4, 4, 4] = 0.0
    return x


@pytest.mark.parametrize("max_error", [1, 0.5, 0.1, 0.052, 0.02, 1e-4, 1e-6])
def test_the_error_is_kept_and_nearly_used_up(max_error):
    model = quantized(X, max_error)
    assert_is_as_stated(model, X, max_error)
    assert 1 - model.accuracy > 0.9 * max_error


@pytest.mark.parametrize("shape", [(30, 40), (1, 7, 1), (4, 3, 5, 2, 6)])
def test_any_order(shape):
    x = np.random.default_rng(0).random(shape)
    assert_is_as_stated(quantized(x, 0.1), x, 0.1)


@pytest.mark.parametrize("unit", [1e-300, 1e-25, 1e25, 1e300])
def test_any_magnitude(unit):
    assert_is_as_stated(quantized(X * unit, 0.1), X, 0.1, unit)


def test_a_start_from_a_sample_is_refined_to_a_small_error():
    x = 1 / np.sqrt(sum((i + 1.0) ** 2 for i in np.indices((60, 60, 60), sparse=True)))
    model = quantized(x, 2e-6, p=0.1)
    assert_is_as_stated(model, x, 2e-6)
    assert max(model.ranks) < 20


@pytest.mark.parametrize("max_error", [0.2, 0.06])
def test_with_gaps_the_error_is_on_the_present_cells(max_error):
    x = np.where(GAPS, np.nan, X)
    model = quantized(x, max_error, missing="ignore")
    assert_is_as_stated(model, x, max_error)
    assert model.fit.held_out is None
    assert "only the error on the present cells" in model.fit.notes[-1]
    assert ref.distance(model.reconstruct()[GAPS], X[GAPS]) < 1.5 * max_error


@pytest.mark.parametrize("box", [50, 1 << 20])
@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_absent_cells_count_as_zeros(form, box, monkeypatch):
    monkeypatch.setattr(tucker_errors, "tile_entries", lambda _: box)
    x = blocks_with_a_hole()
    if form == "dense":
        x += 1.0 * (np.arange(25) != 4)
    data = scipy.sparse.coo_array(x) if form == "sparse" else np.where(x, x, np.nan)
    model = quantized(data, 0.1)
    assert_is_as_stated(model, x, 0.1)
    assert np.abs(model.reconstruct() - x).argmax() == np.ravel_multi_index((4, 4, 4), x.shape)


def test_too_many_absent_cells_give_a_bound(monkeypatch):
    monkeypatch.setattr(tucker_errors, "MOST_CELLS", 0)
    monkeypatch.setattr(tucker_errors, "_CELLS_PER_ENTRY", 0)
    x = blocks_with_a_hole()
    model = quantized(scipy.sparse.coo_array(x), 0.1)
    assert model.fit.largest_error_is_bound
    largest = np.abs(model.reconstruct() - x).max()
    assert (1 - 1e-9) * largest <= model.fit.largest_error < 2 * largest


def test_the_cells_of_a_huge_sparse_tensor_are_not_all_visited():
    x = blocks_with_a_hole()
    index = tuple(300 * column for column in np.nonzero(x))
    model = quantized(scipy.sparse.coo_array((x[x > 0], index), (10_000,) * 3), 0.1)
    values = model.reconstruct(**{f"i{n}": 300 * np.arange(x.shape[n - 1]) for n in (1, 2, 3)})
    assert not model.fit.largest_error_is_bound
    assert model.fit.largest_error == pytest.approx(np.abs(values - x).max())


@pytest.mark.parametrize("absent", [False, True])
def test_standardized_the_largest_error_is_in_the_datas_units(absent):
    x = 100 + X * 10.0 ** np.linspace(0, 3, len(X))[:, None, None]
    x[GAPS & absent] = np.nan
    model = quantized(x, 0.6, standardize="i1")
    mean = np.nanmean(x, (1, 2), keepdims=True)
    scale = np.nanstd(x, (1, 2), keepdims=True)
    x = np.where(np.isnan(x), mean, x)
    errors = model.reconstruct() - x
    assert np.linalg.norm(errors / scale) <= 0.6 * np.linalg.norm((x - mean) / scale)
    assert model.fit.largest_error == pytest.approx(np.abs(errors).max())


def test_the_factors_are_as_those_of_any_tucker_model():
    model = quantized(X, 0.2)
    for mode, factor in enumerate(model.factors):
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)
        assert (factor.max(axis=0) == np.abs(factor).max(axis=0)).all()
        energies = model.component_energies()[mode]
        assert (np.diff(energies) <= 0).all()
        assert energies[-1] > 0


def test_transform_gives_the_models_own_slices_their_rows():
    model = quantized(X, 0.2)
    rows = model.transform(model.reconstruct(), "i3")
    np.testing.assert_allclose(rows, model.factors[2], atol=1e-9)


def test_it_is_far_smaller_than_a_plain_model_and_keeps_nothing_else(tmp_path):
    x = ref.planted((40, 30, 300), (6, 6, 8), noise=0.02)
    x[0, 0, -1] = np.nan  # A plain model would remember that the last step is not complete.
    hours = pd.date_range("2024-01-01", periods=300, freq="h")
    index = pd.MultiIndex.from_product([range(40), range(30), hours], names=["a", "b", "time"])
    rows = pd.DataFrame({"value": x.ravel()}, index).dropna().reset_index()
    options = {"max_error": 0.05, "modes": "a,b,time"}
    mach_spark.decompose(rows, output=tmp_path / "plain", detector=False, **options)
    model = mach_spark.decompose(rows, output=tmp_path / "small", quantize=True, **options)
    assert size_of(tmp_path / "small") < size_of(tmp_path / "plain") / 5
    names = {file.name for file in (tmp_path / "small").iterdir()}
    assert names == {"model.json", "integers.parquet", *(f"labels-{n}.parquet" for n in (1, 2, 3))}
    loaded = mach_spark.load(tmp_path / "small")
    for ours, theirs in zip(
        [model.core, *model.factors], [loaded.core, *loaded.factors], strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_ranks_above_the_lowest_that_reach_the_error_are_taken_where_they_save_bytes(tmp_path):
    x = np.random.default_rng(0).standard_normal((24, 24, 24))
    lowest = mach_spark.decompose(x, max_error=0.5).ranks
    quantized(x, 0.5, ranks=lowest, output=tmp_path / "lowest")
    quantized(x, 0.5, output=tmp_path / "searched")
    assert size_of(tmp_path / "searched") < 0.8 * size_of(tmp_path / "lowest")


def smooth_series():
    """The tensor behind the stored fixture: a rhythm and a change of level, each on some hosts."""
    hours = np.arange(150)
    rhythm = np.einsum("h,m,t->hmt", [3, 0, 3, 0, 0, 0], [1, 2, 0], np.cos(hours * np.pi / 5))
    level = np.einsum("h,m,t->hmt", [0, 1, 0, 0, 2, 0], [0, 0, 1], hours // 64 == 1)
    return rhythm + level


@pytest.mark.parametrize("pattern", [np.sin(np.arange(4000) / 20), np.arange(4000) // 700 % 2])
def test_an_ordered_mode_takes_fewer_bytes_than_a_shuffled_one(pattern):
    x = np.einsum("i,j,t->ijt", [1.0, 2.0], [3.0, 1.0, 2.0], pattern + np.linspace(0, 1, 4000))
    ordered = quantized(x, 0.01)
    shuffled = quantized(np.random.default_rng(0).permutation(x, axis=2), 0.01)
    assert_is_as_stated(ordered, x, 0.01)
    assert len(ordered.integers.data) < len(shuffled.integers.data) / 4


def test_format_version_3_opens():
    model = mach_spark.load(FIXTURE)
    assert (model.kind, model.labels[0]) == ("quantized-tucker", list("abcdeé"))
    assert_is_as_stated(model, smooth_series(), 0.02)


def test_given_ranks_are_upper_limits(tmp_path):
    model = quantized(X, 0.1, ranks="4,all,9")
    assert model.ranks == (4, 3, 5)
    with pytest.raises(InputError, match=r"out of reach: ranks 2 x 2 x 2 .* raise `ranks`"):
        quantized(X, 0.1, ranks=2, output=tmp_path / "model")
    assert not (tmp_path / "model").exists()


def test_an_error_that_memory_does_not_allow_is_refused(monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.tucker.quantized._COPIES", 50_000)
    with pytest.raises(InputError, match=r"out of reach: ranks .* memory budget"):
        quantized(X, 0.001, memory="1g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_error": None}, "needs an error to keep"),
        ({"max_error": None, "ranks": 2}, "needs an error to keep"),
        ({"max_error": 1e-9}, "below 1e-06"),
        ({"kind": "cp"}, 'for plain Tucker models, not kind="cp"'),
        ({"non_negative": True}, "for plain Tucker models, not non_negative"),
        ({"wavelet": "haar"}, "for plain Tucker models, not `wavelet`"),
        ({"max_scans": 1}, "leave out `max_scans`"),
        ({"method": "hosvd", "p": 1}, "not quantize=True"),
    ],
)
def test_options_that_cannot_go_with_it(options, message):
    with pytest.raises(InputError, match=message):
        mach_spark.decompose(X, **{"quantize": True, "max_error": 0.1, **options})


def test_a_stored_sample_is_refused(tmp_path):
    mach_spark.sample(X, tmp_path / "sample", p=0.5)
    with pytest.raises(InputError, match="needs the full data"):
        quantized(tmp_path / "sample", 0.1)


@pytest.mark.spark
def test_spark_gives_the_same_model(spark, monkeypatch):
    monkeypatch.setattr("mach_spark.engine.planner.solving._SMALL_TENSOR", 0)
    x = blocks_with_a_hole() * (1 + 0.01 * np.random.default_rng(0).random((30, 20, 25)))
    local = quantized(scipy.sparse.coo_array(x), 0.1)
    model = quantized(scipy.sparse.coo_array(x), 0.1, engine="spark")
    assert_is_as_stated(model, x, 0.1)
    assert model.integers == local.integers


def test_the_summary_gives_the_bytes_and_the_worst_cell(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X.astype(np.float32))
    output = tmp_path / "model"
    command = ["decompose", str(tmp_path / "x.npy"), "--output", str(output), "--overwrite"]
    command += ["--max-error", "0.1", "--quantize"]
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    input_bytes = (tmp_path / "x.npy").stat().st_size
    assert (record["stored_bytes"], record["input_bytes"]) == (size_of(output), input_bytes)
    largest = np.abs(mach_spark.load(output).reconstruct() - X.astype(np.float32)).max()
    assert record["largest_error"] == pytest.approx(largest)
    assert main(command) == 0
    summary = capsys.readouterr().out
    assert f"on disk      {size_of(output):,} bytes" in summary
    assert f"times smaller than the input's files ({input_bytes:,} bytes)" in summary
    assert f"off by {largest:.4g} in the data's units" in summary


def test_the_stored_format_is_as_documented():
    header = json.loads((FIXTURE / "model.json").read_text())
    ranks = header["ranks"]
    packed = pd.read_parquet(FIXTURE / "integers.parquet")["bytes"][0]
    planes = pa.CompressedInputStream(pa.BufferReader(packed), "brotli").read()
    planes = np.frombuffer(planes, np.uint8).reshape(header["quantized"]["width"], -1)
    codes = 256 ** np.arange(len(planes)) @ planes
    core, rest = np.split(np.where(codes % 2, -(codes + 1) // 2, codes // 2), [np.prod(ranks)])
    order = np.argsort(ranks, kind="stable")
    core = core.reshape(np.take(ranks, order)).transpose(np.argsort(order))
    factors = []
    used = set()
    for mode, (length, rank) in enumerate(zip(header["shape"], ranks, strict=True)):
        bases, columns, rest = np.split(rest, [rank, rank + rank * length])
        columns = columns.reshape(rank, length).astype(float)
        columns[bases == 1] = scipy.fft.idct(columns, norm="ortho")[bases == 1]
        columns[bases == 2] = wavelets.inverse(columns, "sym4")[bases == 2]
        factors.append(columns.T / np.linalg.norm(ref.unfold(core, mode), axis=1))
        used |= set(bases)
    assert used == {0, 1, 2}
    values = header["quantized"]["step"] * ref.times(core, factors)
    np.testing.assert_allclose(mach_spark.load(FIXTURE).reconstruct(), values, atol=1e-12)


def test_a_loaded_model_is_saved_with_the_same_integers(tmp_path):
    mach_spark.load(FIXTURE).save(tmp_path / "copy")
    assert mach_spark.load(tmp_path / "copy").integers == mach_spark.load(FIXTURE).integers


def test_a_header_that_does_not_fit_the_integers_is_damage(tmp_path):
    model = shutil.copytree(FIXTURE, tmp_path / "model")
    header = json.loads((model / "model.json").read_text())
    header["ranks"][0] += 1
    (model / "model.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match="is damaged"):
        mach_spark.load(model)
