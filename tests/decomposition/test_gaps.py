"""Fits with gaps: what is held out, what is chosen on it, and what the user is told."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from mach_spark.decomposition.gaps.family import Effort
from tests import reference as ref

SHAPE = (24, 30, 12)
MODES = "site,day,hour"
X, FACTORS = ref.planted_cp(SHAPE, 3, noise=0.1)
KINDS = [
    {"kind": "tucker"},
    {"kind": "cp"},
    {"kind": "tucker", "non_negative": True},
    {"kind": "cp", "non_negative": True},
]


def hidden(shape, share=0.4, whole=(), seed=1):
    """A mask of scattered gaps, or of gaps that span the modes `whole`."""
    drawn = [1 if mode in whole else length for mode, length in enumerate(shape)]
    return np.broadcast_to(np.random.default_rng(seed).random(drawn) < share, shape)


def fit(x, mask, ranks=None, **options):
    shown = np.where(mask, np.nan, x)
    return mach_spark.decompose(shown, ranks, missing="ignore", detector=False, **options)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def says(model, text):
    return any(text in note for note in model.fit.notes)


def overfittable():
    """Three strong components, and many weak ones that whole days of a site have to themselves."""
    rng = np.random.default_rng(2)
    profiles = np.linalg.qr(rng.standard_normal((SHAPE[2], 4)))[0]
    private = rng.standard_normal((*SHAPE[:2], 4)) @ profiles.T
    return X + 0.3 * X.std() * private / private.std()


@pytest.mark.parametrize(
    ("whole", "share", "along"),
    [
        ((), 0.4, ()),
        ((), 0.9, ()),
        ((2,), 0.4, ("hour",)),
        ((2,), 0.85, ("hour",)),
        ((0,), 0.1, ("site",)),
    ],
)
def test_cells_are_held_out_in_the_shape_of_the_gaps(whole, share, along):
    held = fit(X, hidden(SHAPE, share, whole), 3, modes=MODES).fit.held_out
    assert held.along == along
    assert held.cells % np.prod([SHAPE[mode] for mode in whole]) == 0


def test_outages_of_hosts_are_held_out_as_runs_of_time():
    x = ref.planted((40, 4, 1200), (2, 2, 2), noise=0.1)
    mask = np.zeros(x.shape, bool)
    mask[3, :, 100:160] = mask[17, :, 700:750] = True
    assert fit(x, mask, 2, modes="host,metric,step").fit.held_out.along == ("metric", "step")


@pytest.mark.parametrize("kind", ["tucker", "cp"])
@pytest.mark.parametrize("whole", [(), (2,)])
def test_the_stated_error_is_that_of_the_real_gaps(kind, whole):
    x = overfittable()
    mask = hidden(SHAPE, whole=whole)
    model = fit(x, mask, 10, kind=kind)
    errors = model.reconstruct() - x
    held = model.fit.held_out
    assert held.rmse == pytest.approx(rmse(errors[mask]), rel=0.2)
    assert held.fitted_rmse == pytest.approx(rmse(errors[~mask]))
    assert held.rmse < held.mean_rmse


def test_the_chosen_penalty_fills_whole_days_better_than_none():
    x = overfittable()
    mask = hidden(SHAPE, whole=(2,))
    chosen, none = (fit(x, mask, 10, penalty=penalty) for penalty in ("auto", 0))
    assert chosen.fit.penalty > 1
    assert none.accuracy > chosen.accuracy
    assert rmse((chosen.reconstruct() - x)[mask]) < 0.7 * rmse((none.reconstruct() - x)[mask])


def test_a_number_skips_the_search_unless_ranks_are_open():
    given_ranks, open_ranks = (fit(X, hidden(SHAPE), ranks, penalty=2.5) for ranks in (3, None))
    assert (given_ranks.fit.penalty, given_ranks.fit.held_out) == (2.5, None)
    assert (open_ranks.fit.penalty, open_ranks.ranks) == (2.5, (3, 3, 3))
    assert open_ranks.fit.held_out.cells > 0


@pytest.mark.parametrize("rank", [1, 5, 11])
def test_the_rank_of_cp_is_chosen_on_held_out_cells(rank):
    x, _ = ref.planted_cp((30, 25, 60), rank, noise=0.1, seed=rank)
    model = fit(x, hidden(x.shape, 0.3), kind="cp")
    assert model.ranks[0] == rank
    assert says(model, f"chose --ranks {rank}, as higher ones do no better on held-out cells")


@pytest.mark.parametrize(
    ("x", "ranks", "options"),
    [
        (ref.planted_cp((30, 30, 30), 25)[0], 25, {"kind": "cp"}),
        (ref.planted_cp((12, 12, 12, 6), 20)[0], 20, {"kind": "cp"}),
        (ref.planted_cp((30, 30, 30), 20, non_negative=True)[0], 20, KINDS[3]),
        (ref.planted_cp((30, 30, 30), 20)[0], None, {"kind": "cp"}),
        (ref.planted((25, 25, 25), (20, 20, 20)), 20, {}),
        (ref.planted((25, 25, 25), (20, 20, 20)), None, {}),
        (ref.planted_cp((25, 25, 25), 13, non_negative=True)[0], 13, KINDS[2]),
    ],
    ids=["cp", "four-way", "non-negative-cp", "cp-auto", "tucker", "auto", "non-negative-tucker"],
)
def test_one_gap_costs_no_components(x, ranks, options):
    mask = np.zeros(x.shape, bool)
    mask.flat[77] = True
    whole = mach_spark.decompose(x, ranks or 20, detector=False, **options)
    assert fit(x, mask, ranks, **options).accuracy > whole.accuracy - 0.005 > 0.95


@pytest.mark.parametrize("kind", ["tucker", "cp"])
@pytest.mark.parametrize(
    ("shape", "weights", "share"),
    [
        ((40, 30), [1, 1, 1], 0.3),
        ((12, 4, 30), [1, 1, 1], 0.5),
        ((30, 20, 40), [1, 0.1, 0.01], 0.3),
    ],
)
def test_weak_components_are_not_taken_for_noise(shape, weights, share, kind):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = ref.cp_tensor([rng.random((length, 3)) for length in shape], np.array(weights))
        model = fit(x, hidden(shape, share, seed=seed), 3, kind=kind, penalty=1)
        assert model.accuracy > 0.999


def test_one_scan_keeps_weak_components_too():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = ref.cp_tensor([rng.random((length, 3)) for length in (20, 8, 64)])
        filled = fit(x, hidden(x.shape, 0.3, seed=seed), 3, max_scans=1, p=0.2).reconstruct()
        assert ref.distance(filled, x) < 0.02


def test_a_standardized_series_without_values_is_given_a_level_and_an_honest_error():
    rng = np.random.default_rng(10)
    x = 1000 + 200 * rng.standard_normal((*SHAPE[:2], 1)) + X
    mask = hidden(SHAPE, 0.2, whole=(2,))
    model = fit(x, mask, 3, modes=MODES, standardize="site,day")
    filled = model.reconstruct()
    assert rmse((filled - x)[mask]) == pytest.approx(200, rel=0.2)
    assert model.fit.held_out.rmse == pytest.approx(200, rel=0.2)
    np.testing.assert_allclose(model.predict(np.argwhere(mask)), filled[mask])
    assert says(model, "standardized series have no value")


@pytest.mark.parametrize("seed", range(3))
def test_every_component_is_found_in_a_few_cells(seed):
    x, factors = ref.planted_cp((60, 60, 60), 5, noise=0.05, seed=seed)
    model = fit(x, hidden(x.shape, 0.95, seed=seed), 5, kind="cp", penalty=1)
    assert ref.factor_match(model.factors, factors) > 0.99


def ratings():
    """Offsets of users and films under strong noise, with about ten ratings for each film."""
    rng = np.random.default_rng(3)
    users, films, years = (rng.integers(length, size=9000) for length in (300, 800, 6))
    clean = 3.5 + rng.normal(0, 0.5, 300)[users] + rng.normal(0, 0.5, 800)[films]
    return np.array([users, films, years]), clean, clean + rng.normal(0, 0.8, len(clean))


def test_sparse_ratings_are_predicted_as_well_as_by_the_true_kind_of_model():
    index, clean, stars = ratings()
    train = slice(0, 8000)
    test = slice(8000, None)
    options = {"missing": "ignore", "duplicates": "mean", "detector": False}
    model = mach_spark.decompose(ref.table(index[:, train], stars[train]), 5, kind="cp", **options)
    design = np.hstack([np.eye(300)[index[0]], np.eye(800)[index[1]]])
    gram = design[train].T @ design[train] + (0.8 / 0.5) ** 2 * np.eye(1100)
    best = 3.5 + design[test] @ np.linalg.solve(gram, design[train].T @ (stars[train] - 3.5))
    predicted = model.predict(index[:, test].T)
    assert rmse(predicted - clean[test]) < 1.05 * rmse(best - clean[test])
    assert 0 < model.reconstruct().min() < model.reconstruct().max() < 7


@pytest.mark.parametrize("kind", ["tucker", "cp"])
def test_offsets_are_used_where_they_help_and_count_towards_the_ranks(kind):
    rng = np.random.default_rng(4)
    sums = sum(np.ix_(*(rng.standard_normal(length) for length in (40, 40, 40))))
    x = sums + rng.standard_normal(sums.shape)
    rank = 3 if kind == "cp" else 2
    model = fit(x, hidden(x.shape, 0.99), rank, kind=kind)
    assert model.fit.offsets
    assert model.ranks == (rank,) * 3
    np.testing.assert_allclose(ref.times(model.core, model.factors), model.reconstruct(), atol=1e-9)
    assert rmse(model.reconstruct() - sums) < 0.6
    assert not fit(X, hidden(SHAPE), 3, kind=kind).fit.offsets


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_a_model_that_is_no_better_than_a_mean_is_warned_of(options):
    noise = 5 + np.random.default_rng(5).random(SHAPE)
    patterned, _ = ref.planted_cp(SHAPE, 2, noise=0.05, non_negative=True)
    assert says(fit(noise, hidden(SHAPE), 2, **options), "no better than the mean over")
    assert not says(fit(patterned, hidden(SHAPE), 2, **options), "no better")


def test_the_mean_to_beat_is_the_best_of_the_simple_ones():
    rng = np.random.default_rng(6)
    x = rng.standard_normal((SHAPE[0], 1, SHAPE[2])) + 0.1 * rng.standard_normal(SHAPE)
    model = fit(x, hidden(SHAPE, whole=(2,)), 2, modes=MODES)
    assert model.fit.held_out.mean_over == ("day",)
    assert model.fit.held_out.mean_rmse == pytest.approx(0.1, rel=0.15)
    assert says(model, "no better than the mean over day")


def test_errors_are_in_the_units_of_the_data():
    x = X * np.geomspace(1e3, 2e3, SHAPE[0])[:, None, None]
    mask = hidden(SHAPE)
    model = fit(x, mask, 4, modes=MODES, standardize="site")
    errors = model.reconstruct() - x
    assert model.fit.held_out.fitted_rmse == pytest.approx(rmse(errors[~mask]))
    assert model.fit.held_out.rmse == pytest.approx(rmse(errors[mask]), rel=0.15)


def test_gaps_that_the_held_out_cells_do_not_stand_for_are_named():
    mask = hidden(SHAPE, 0.3) | hidden(SHAPE, 0.1, whole=(2,), seed=7)
    mask[:, 4] = True
    model = fit(X, mask, 3, modes=MODES)
    assert model.fit.held_out.along == ()
    assert says(model, "of the gaps span all of hour")
    assert says(model, "no value was observed at 1 label of 'day', such as 4")


def test_a_step_without_data_is_like_its_neighbours_where_time_is_smooth():
    rng = np.random.default_rng(8)
    waves = np.sin(np.arange(200)[:, None] / [9, 14])
    x = ref.cp_tensor([rng.standard_normal((10, 2)), rng.standard_normal((4, 2)), waves])
    mask = np.zeros(x.shape, bool)
    mask[:, :, 17] = True
    filled = fit(x + 0.01 * rng.standard_normal(x.shape), mask, 2).reconstruct()
    assert ref.distance(filled[mask], x[mask]) < 0.25  # The typical step would leave about 1.


@pytest.mark.parametrize("options", KINDS[:2], ids=str)
def test_unused_indices_get_the_typical_row_and_change_nothing_else(options):
    index = np.nonzero(~hidden(SHAPE))
    packed, spread = (
        mach_spark.decompose(
            ref.table([index[0] * step, *index[1:]], X[index]), 3, missing="ignore", **options
        ).reconstruct()
        for step in (1, 50)
    )
    np.testing.assert_allclose(spread[::50], packed, atol=1e-6)
    np.testing.assert_allclose(spread[1], packed.mean(axis=0), atol=1e-6)


def test_days_without_data_keep_the_daily_rhythm():
    rng = np.random.default_rng(11)
    rhythms = np.tile(rng.random((24, 2)), (20, 1))
    x = ref.cp_tensor([rng.random((15, 2)), rhythms])
    mask = np.zeros(x.shape, bool)
    mask[:, 240:288] = True
    model = fit(x + 0.01 * rng.standard_normal(x.shape), mask, 2)
    assert ref.distance(model.reconstruct()[mask], x[mask]) < 0.03
    assert says(model, "those hold 100% of the gaps")


def test_a_large_level_does_not_end_the_search():
    mask = hidden(SHAPE)
    filled = fit(X + 1e5, mask).reconstruct() - 1e5
    assert ref.distance(filled[mask], X[mask]) < 0.15


def test_a_metric_in_small_units_that_is_filled_badly_is_named():
    x = ref.planted((30, 4, 200), (3, 3, 3), noise=0.2) * [[1e3], [1e3], [1e3], [1e-3]]
    x[:, 3] += np.random.default_rng(12).random((30, 1))
    options = {"modes": "host,metric,step", "labels": {"metric": ["a", "b", "c", "volts"]}}
    assert says(fit(x, hidden(x.shape), 3, **options), "do not rely on this model at metric volts")
    assert not says(fit(x, hidden(x.shape), 3, standardize="host,metric", **options), "do not rely")


def test_an_error_to_reach_is_reached_and_gets_a_held_out_error():
    model = fit(X, hidden(SHAPE), max_error=0.05)  # which is half of the noise
    assert 1 - model.accuracy <= 0.05
    assert model.fit.held_out.rmse > 1.5 * model.fit.held_out.fitted_rmse


def test_the_summary_and_the_stored_model_have_the_held_out_error(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.where(hidden(SHAPE, whole=(2,)), np.nan, X))
    command = f"decompose {tmp_path}/x.npy --modes {MODES} --missing ignore --ranks 3 --overwrite"
    command = [*command.split(), "--output", str(tmp_path / "model")]
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)["held_out"]
    assert (
        json.loads(json.dumps(mach_spark.load(tmp_path / "model").fit.held_out.to_json())) == record
    )
    assert main(command) == 0
    summary = capsys.readouterr().out
    assert f"{record['cells']:,} cells hidden in runs along hour" in summary
    assert f"{record['rmse']:.3g} held out, {record['fitted_rmse']:.3g} fitted" in summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": 1}, "is for a fit with gaps"),
        ({"penalty": -1, "missing": "ignore"}, "a number from 0 up"),
        ({"penalty": "nan", "missing": "ignore"}, "a number from 0 up"),
        ({"penalty": 1, "missing": "ignore", "max_scans": 1, "p": 0.5}, "more than one scan"),
    ],
)
def test_a_penalty_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        mach_spark.decompose(X, 2, **options)


@pytest.mark.parametrize("kind", ["tucker", "cp"])
def test_row_order_and_blocks_change_nothing(kind, tmp_path):
    rows = ref.entries(X, ~hidden(SHAPE, whole=(2,)))
    ref.write(rows, tmp_path / "x", files=5, shuffle=True)
    options = {"kind": kind, "missing": "ignore", "detector": False}
    whole = mach_spark.decompose(rows, 3, **options)
    pieces = mach_spark.decompose(tmp_path / "x", 3, **options)
    assert pieces.fit.held_out.cells == whole.fit.held_out.cells
    assert pieces.fit.held_out.rmse == pytest.approx(whole.fit.held_out.rmse, rel=1e-5)
    assert ref.distance(pieces.reconstruct(), whole.reconstruct()) < 1e-6


@pytest.mark.spark
def test_the_search_is_the_same_on_executors(spark, monkeypatch):
    monkeypatch.setattr("mach_spark.engine.planner.solving._SMALL_TENSOR", 0)
    for effort in ("solver.FINAL", "search.TRIAL"):
        monkeypatch.setattr(f"mach_spark.decomposition.gaps.{effort}", Effort(0.0, 1, 1))
    x = X[:, :, 0]
    local, on_spark = (fit(x, hidden(x.shape, 0.2), 1, engine=name) for name in ("local", "spark"))
    assert on_spark.fit.engine == "spark"
    assert on_spark.fit.held_out.cells == local.fit.held_out.cells
    assert on_spark.fit.held_out.rmse == pytest.approx(local.fit.held_out.rmse)
    assert on_spark.fit.held_out.mean_rmse == pytest.approx(local.fit.held_out.mean_rmse)
    assert ref.distance(on_spark.reconstruct(), local.reconstruct()) < 1e-6


@settings(max_examples=30)
@given(
    shape=st.lists(st.integers(1, 6), min_size=2, max_size=4),
    options=st.sampled_from(KINDS),
    share=st.sampled_from([0.05, 0.5, 0.9]),
    spread=st.sampled_from([0.0, 1.0]),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
)
def test_any_small_tensor_gets_a_model_and_its_true_accuracy(shape, options, share, spread, scale):
    x = 1 + spread * np.random.default_rng(9).random(shape)
    mask = hidden(x.shape, share).copy()
    mask.flat[0] = False
    model = fit(x * scale, mask, 2, **options)
    filled = model.reconstruct() / scale
    assert np.abs(filled).max() < 10
    assert model.accuracy == pytest.approx(ref.accuracy(x[~mask], filled[~mask]), abs=1e-6)
