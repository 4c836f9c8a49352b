import json

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import mach_spark
from mach_spark.cli import main
from mach_spark.models import compare
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.sampling import HashSampler
from tests import reference as ref

SHAPE, RANKS = (30, 20, 40), (3, 2, 4)
X = ref.planted(SHAPE, RANKS, noise=0.3)
MODEL = mach_spark.decompose(X, RANKS, p=0.3, seed=2, method="hosvd")


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_accuracy_on_other_data_counts_absent_cells_as_zero(engine, request):
    if engine == "spark":
        request.getfixturevalue("spark")
    keep = np.random.default_rng(0).random(SHAPE) < 0.2
    found = mach_spark.evaluate(MODEL, ref.entries(X, keep), engine=engine)
    assert found.accuracy == pytest.approx(ref.accuracy(X * keep, MODEL.reconstruct()), abs=1e-9)


def test_agreement_with_another_model():
    exact = mach_spark.decompose(X, RANKS, p=1)
    found = mach_spark.evaluate(MODEL, X, against=exact).against
    for mode, ours, theirs in zip(found, MODEL.factors, exact.factors, strict=True):
        assert mode.rho == pytest.approx(abs(np.corrcoef(ours[:, 0], theirs[:, 0])[0, 1]))
        assert mode.angles == pytest.approx(np.degrees(subspace_angles(ours, theirs))[::-1])


def test_theorem_one_is_worked_out_as_stated():
    p, b = 0.3, np.abs(X).max()
    sample = X * HashSampler(p, 2).keeps(DenseBlock((0, 0, 0), X)) / p

    def head_and_tail(x, mode):
        values = np.linalg.svd(ref.unfold(x, mode), compute_uv=False)
        return map(np.linalg.norm, np.split(values, [RANKS[mode]]))

    def t(i):
        (head, tail), spread = head_and_tail(X, i), RANKS[i] * X.size / SHAPE[i] / p
        others = sum(list(head_and_tail(sample, j))[1] for j in range(3) if j != i)
        return tail + 4 * b * spread**0.5 + 4 * (b * head) ** 0.5 * spread**0.25 + others

    bound = mach_spark.evaluate(MODEL, X, bound=True).bound
    assert bound.t == pytest.approx(min(map(t, range(3))))
    assert bound.error == pytest.approx(np.linalg.norm(X - ref.times(*ref.hosvd(sample, RANKS))))
    assert bound.smallest_p == pytest.approx((8 * np.log(600)) ** 4 / 600)
    assert not bound.holds
    assert "needs 76 indices" in bound.failures[0]
    assert "which no sample can have" in bound.failures[1]


@pytest.mark.parametrize("missing", ["zero", "ignore"])
@pytest.mark.parametrize("standardize", [None, "i1,i2"])
def test_rmse_and_mae_cover_the_listed_cells_in_the_data_s_units(missing, standardize, engine):
    x = 50 + X * np.arange(1, 31)[:, None, None]
    model = mach_spark.decompose(x, RANKS, missing=missing, standardize=standardize, detector=False)
    keep = np.random.default_rng(0).random(SHAPE) < 0.7
    errors = (x - model.reconstruct())[keep]
    for data in (ref.entries(x, keep), np.where(keep, x, np.nan)):
        found = mach_spark.evaluate(model, data, engine=engine)
        assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert found.mae == pytest.approx(np.mean(np.abs(errors)))


def test_errors_leave_out_unknown_labels_and_suit_huge_values(tmp_path, capsys):
    x = 1e200 * X
    rows = ref.entries(x).to_pandas()
    model = mach_spark.decompose(
        rows[rows.i1 > 4], RANKS, modes="i1,i2,i3", standardize="i1", output=tmp_path / "model"
    )
    rows.to_parquet(tmp_path / "rows.parquet")
    command = ["evaluate", str(tmp_path / "model"), str(tmp_path / "rows.parquet")]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    errors = (x[5:] - model.reconstruct()) / 1e200
    assert found["rmse"] / 1e200 == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found["mae"] / 1e200 == pytest.approx(np.mean(np.abs(errors)))
    assert main(command) == 0
    assert f"RMSE {found['rmse']:.5g}, MAE {found['mae']:.5g}" in capsys.readouterr().out


def test_two_cp_models_get_a_factor_match_score():
    x, _ = ref.planted_cp((12, 10, 14), 3, noise=0.3)
    first, second = (mach_spark.decompose(data, 3, kind="cp") for data in (x, x + 0.1))
    found = mach_spark.evaluate(first, x, against=second).factor_match
    assert found == pytest.approx(compare.factor_match(first, second))
    assert 0.5 < found < 1
    assert mach_spark.evaluate(first, x, against=first).factor_match == pytest.approx(1)
    assert mach_spark.evaluate(first, x, against=mach_spark.decompose(x, 3)).factor_match is None
