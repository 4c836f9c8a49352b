"""What the detector promises, on a synthetic fleet with a daily rhythm."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mach_spark import InputError, decompose, load, score, update
from mach_spark.monitor.detector import constants, dense, dense_fit, fleet, grids, robust
from mach_spark.monitor.detector.terms.base import whitening
from mach_spark.monitor.score_store import combined
from tests.fleets import DAY, HOSTS, METRICS, TABLE, TIMES, assert_same_scores, rows

NEW = 2 * DAY
NOISE = 0.1  # of the rhythm's amplitude


def rhythmic(seed=0):
    random, shape = np.random.default_rng(seed), (len(HOSTS), len(METRICS), len(TIMES))
    rhythm = np.sin(2 * np.pi * np.arange(len(TIMES)) / DAY)
    return 50 + rhythm * random.choice([-1, 1], (1, shape[1], 1)) + random.normal(0, NOISE, shape)


def trained(x, **options):
    return decompose(rows(x, 0, NEW), (3, 3, 3), standardize="host,metric", **TABLE, **options)


def in_windows(model, x, edges, **options):
    found = []
    for start, stop in itertools.pairwise(edges):
        found.append(score(model, rows(x, start, stop), **options))
        model = update(model, rows(x, start, stop), **options).model
    return found, model


def frame(*batches):
    return pd.concat([scores.table.to_pandas() for scores in batches], ignore_index=True)


def spans(scores):
    return sorted((own.hosts, own.first_step, own.steps, own.status) for own in scores.incidents)


@pytest.fixture(scope="module")
def model():
    return trained(rhythmic())


def test_noise_scores_about_one_and_does_not_alert(model):
    scores = score(model, rows(rhythmic(), NEW))
    assert (scores.alerts, scores.incident_count) == (0, 0)
    assert frame(scores).score.median() == pytest.approx(1, abs=0.05)


def test_a_score_depends_on_no_later_step(model):
    x, changed = rhythmic(), rhythmic()
    changed[:5, :, NEW + 45 :] *= 3
    changed[7, 2, NEW + 45 :] = np.nan
    plain, other = (frame(score(model, rows(own, NEW))) for own in (x, changed))
    earlier = plain.time < TIMES[NEW + 45]
    assert_same_scores(other[earlier], plain[earlier])


def test_any_cut_into_windows_gives_the_same_scores_and_incidents(model):
    x = rhythmic()
    x[4, 1, NEW + 20 : NEW + 75] += 3
    x[6, 0, NEW + 30 :] += 5
    x[2, :, NEW + 10 : NEW + 50] = np.nan
    x[3, :, NEW:][np.random.default_rng(0).random(x[3, :, NEW:].shape) < 0.3] = np.nan
    edges = NEW + np.array([0, 1, 2, 21, 22, 31, 32, 33, 40, 41, 76, 150])
    batches, _ = in_windows(model, x, edges, normal_after=70)
    whole = score(model, rows(x, NEW, edges[-1]), normal_after=70)
    assert_same_scores(frame(*batches), whole.table)
    assert spans(whole) == [
        (("h2",), NEW + 10, 40, "closed"),
        (("h4",), NEW + 20, 55, "closed"),
        (("h6",), NEW + 30, 70, "new normal"),
    ]
    assert spans(combined(batches)) == spans(whole)
    assert set(combined(batches).returned) == set(whole.returned) != set()


def test_little_memory_cuts_time_and_changes_no_score(model, monkeypatch):
    x = rhythmic()
    x[4, 1, NEW + 20 : NEW + 75] += 3

    def both():
        updated = update(model, rows(x, NEW, NEW + 150)).model
        return score(model, rows(x, NEW)), score(updated, rows(x, NEW + 150))

    whole = both()
    monkeypatch.setattr(dense, "_BYTES_PER_CELL", 10**12)  # one host and one block at a time
    for cut, expected in zip(both(), whole, strict=True):
        assert_same_scores(cut.table, expected.table)
        assert spans(cut) == spans(expected)


@pytest.mark.parametrize("references", [3, 7, len(HOSTS)])
def test_small_shards_and_grids_change_no_score_and_no_trace(references, monkeypatch):
    x = rhythmic()
    x[4, 1, NEW + 20 : NEW + 75] += 3
    x[8, 3, NEW + 250 : NEW + 253] += 3
    x[2, :, NEW + 10 : NEW + 80] = np.nan
    monkeypatch.setattr(fleet, "reference_count", lambda _: references)
    whole = score(trained(x), rows(x, NEW))
    monkeypatch.setattr(dense, "_FIT_SHARD_CELLS", 1)
    monkeypatch.setattr(dense, "_SHARD_SERIES", 2 * len(METRICS))
    monkeypatch.setattr(grids, "GRID_CELLS", 1)
    monkeypatch.setattr(dense_fit, "GRID_CELLS", 1000)
    cut = score(trained(x), rows(x, NEW))
    assert_same_scores(cut.table, whole.table)
    assert (spans(cut), cut.returned) == (spans(whole), whole.returned)
    for scores in (whole, cut):
        traces = {incident.hosts: incident.trace for incident in scores.incidents}
        for host, metric in ((4, 1), (8, 3)):
            trace = traces[HOSTS[host],]
            steps = TIMES.get_indexer(pd.to_datetime(trace.times))
            assert len(steps) > 48
            np.testing.assert_array_equal(trace.actual, x[host, metric, steps])
            np.testing.assert_allclose(trace.expected, rhythmic()[host, metric, steps], atol=0.7)


def test_a_saved_state_goes_on_as_the_one_in_memory(model, tmp_path):
    x = rhythmic()
    x[4, 1, NEW + 30 :] += 3
    updated = update(model, rows(x, NEW, NEW + 50)).model
    updated.save(tmp_path / "model")
    kept, stored = (score(own, rows(x, NEW + 50)) for own in (updated, load(tmp_path / "model")))
    assert (stored, stored.table) == (kept, kept.table)


@pytest.mark.parametrize("change", [lambda v: v + 4, lambda v: v * 10, lambda v: 0 * v])
def test_a_lasting_change_becomes_the_normal_and_hides_no_later_fault(model, change):
    x = rhythmic()
    x[4, 1, NEW + 10 :] = change(x[4, 1, NEW + 10 :])
    x[4, 3, NEW + 115] += 3
    x[4, 1, NEW + 300 : NEW + 303] += 100
    assert spans(score(model, rows(x, NEW), normal_after="1d")) == [
        (("h4",), NEW + 10, DAY, "new normal"),
        (("h4",), NEW + 115, 1, "closed"),
        (("h4",), NEW + 300, 3, "closed"),
    ]


def test_a_return_to_the_former_normal_is_no_lasting_incident(model):
    x = rhythmic()
    x[4, 1, NEW + 10 : NEW + 200] += 4
    first, *others = score(model, rows(x, NEW), normal_after=60).incidents
    assert (first.steps, first.status) == (60, "new normal")
    assert sum(own.steps for own in others) <= 8


def test_an_update_remembers_the_time_to_a_new_normal(model):
    x = rhythmic()
    x[4, 1, NEW + 10 :] += 4
    updated = update(model, rows(x, NEW, NEW + 5), normal_after="5h").model
    assert score(updated, rows(x, NEW + 5)).incidents[0].steps == 20


@pytest.mark.parametrize("given", [0, "soon", -3, 1.5])
def test_a_bad_time_to_a_new_normal_is_refused(model, given):
    with pytest.raises(InputError, match="normal_after"):
        score(model, rows(rhythmic(), NEW), normal_after=given)


def test_a_fault_that_keeps_growing_stays_in_alert(model):
    x = rhythmic()
    x[4, 1, NEW:] += np.linspace(0, 3, len(TIMES) - NEW) ** 2
    incident, *first_signs = score(model, rows(x, NEW), normal_after=1000).incidents
    assert (incident.status, incident.steps > 200) == ("open", True)
    assert all(own.hosts == incident.hosts for own in first_signs)
    assert all(own.first_step < incident.first_step for own in first_signs)


def test_slow_drift_is_followed():
    x = rhythmic()
    x[4, 1] += 10 * NOISE * np.arange(len(TIMES)) / len(TIMES)
    assert score(trained(x), rows(x, NEW)).alerts == 0


@pytest.mark.parametrize(
    "dirt", [(slice(50, 70), 80), ([9, 45, 80, 100, 130, 160], -9999), (30, 2**32)]
)
def test_faults_in_training_do_not_bend_the_normal(dirt):
    x = rhythmic()
    x[4, 1, dirt[0]] = dirt[1]
    x[4, 1, NEW + 40 : NEW + 44] += 15 * NOISE
    assert spans(score(trained(x), rows(x, NEW))) == [(("h4",), NEW + 40, 4, "closed")]


def test_a_wild_value_alerts_once_and_only_for_its_host(model):
    x = rhythmic()
    x[4, 1, NEW + 40] = 1e150
    scores = score(model, rows(x, NEW))
    assert (scores.alerts, spans(scores)) == (1, [(("h4",), NEW + 40, 1, "closed")])


def test_hosts_that_go_wrong_together_are_one_incident(model):
    x = rhythmic()
    x[[2, 5, 7], 1, NEW + 40 : NEW + 50] += np.array([[3], [9], [2]])
    x[8, 3, NEW + 40 : NEW + 50] += 3
    together, alone = score(model, rows(x, NEW)).incidents
    assert (together.hosts, together.labels) == (("h5", "h2", "h7"), {"host": "h5"})
    assert (together.fleet_wide, alone.hosts, alone.culprits) == (False, ("h8",), ("network",))


def test_a_shift_too_small_for_any_host_is_a_fleet_wide_incident(model):
    x = rhythmic()
    x[:, 1, NEW + 40 : NEW + 60] += 3 * NOISE
    scores = score(model, rows(x, NEW))
    [incident] = scores.incidents
    assert scores.alerts < 10  # of the 200 steps of hosts
    assert (incident.fleet_wide, incident.culprits[0]) == (True, "disk")


def test_new_hosts_and_metrics_are_learnt_without_disturbing_the_others():
    x = rhythmic()
    x[0, :, :NEW] = x[:, 2, :NEW] = np.nan
    x[0, 1, -20:-17] += 8
    batches, _ = in_windows(trained(x), x, [NEW, NEW + 10, NEW + 20, 5 * DAY, 6 * DAY])
    assert batches[0].unknown == {"host": ["h0"], "metric": ["memory"]}
    assert batches[1].too_new == ("h0", *(f"{host}/memory" for host in HOSTS[1:]))
    assert batches[-1].too_new == ()
    assert spans(combined(batches)) == [(("h0",), len(TIMES) - 20, 3, "closed")]


def test_hosts_may_deliver_their_days_apart(model):
    x = rhythmic()
    for _, own in rows(x, NEW, NEW + DAY).groupby("host"):
        model = update(model, own).model
    scores = score(model, rows(x, NEW + DAY))
    assert (scores.alerts, scores.silent, scores.returned) == (0, (), ())


@pytest.mark.parametrize("options", [{"kind": "cp"}, {"non_negative": True}, {"wavelet": "haar"}])
def test_every_kind_of_model_is_scored(options):
    x = rhythmic()
    x[4, 1, NEW + 40 : NEW + 44] += 2
    ranks = {"kind": 3, "non_negative": (3, 3, 3), "wavelet": (3, 3, "all")}[next(iter(options))]
    model = decompose(rows(x, 0, NEW), ranks, **TABLE, **options)
    assert spans(score(model, rows(x, NEW))) == [(("h4",), NEW + 40, 4, "closed")]


@pytest.mark.parametrize("modes", ["host,time", "metric,time"])
def test_tables_of_two_modes(modes):
    x = rhythmic()
    x[0, 0, NEW + 40 : NEW + 44] += 3
    own = x[:, :1] if modes.startswith("host") else x[:1]
    full = np.full(x.shape, np.nan)
    full[: own.shape[0], : own.shape[1]] = own
    model = decompose(rows(full, 0, NEW), (1, 1), modes=modes, time_bucket="15min")
    scores = score(model, rows(full, NEW))
    assert (scores.per, scores.rows) == (("time",), len(TIMES) - NEW)
    worst = scores.incidents[0]
    assert (worst.first_step, worst.culprits) == (NEW + 40, ("h0" if own.shape[1] == 1 else "cpu",))


def test_a_model_without_a_state_learns_one_from_the_data(model):
    x = rhythmic()
    x[4, 1, NEW + 40] += 3
    scores = score(replace(model, detector=None), rows(x))
    assert spans(scores) == [(("h4",), NEW + 40, 1, "closed")]
    assert "come from this data" in scores.notes[0]


def test_whitening_inverts_the_shrunk_correlation():
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(4, 6)))
    root, shrunk = (
        whitening(correlation),
        correlation + constants.SHRINKAGE * (np.eye(4) - correlation),
    )
    np.testing.assert_allclose(root @ shrunk @ root, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("series", [2, 10, 64])
@pytest.mark.parametrize("shared", [0, 1])
def test_whitening_holds_for_series_that_are_all_alike_or_all_independent(series, shared):
    identity = np.eye(series, dtype=np.float32)
    correlation = shared + (1 - shared) * identity
    shrunk = correlation + constants.SHRINKAGE * (identity - correlation)
    root = whitening(correlation)
    np.testing.assert_allclose(root @ shrunk @ root, identity, atol=1e-5)


@pytest.mark.parametrize("shares", [(0.1, 0.5), (0.5,), (0.75,)])
@pytest.mark.parametrize("absent_above", [1, np.inf])
@pytest.mark.parametrize("steps", [50, 1000])
def test_quantiles_match_numpy(shares, absent_above, steps):
    values = np.random.default_rng(0).normal(size=(steps, 4))
    values[values > absent_above] = np.nan
    expected = np.nanquantile(values, shares, axis=0, method="nearest")
    np.testing.assert_array_equal(robust.quantiles(values, *shares), expected)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("silent", "shifted"), [(1, 0), (3, 0), (0, 1)])
def test_a_few_hosts_that_stop_or_shift_are_no_event_of_the_fleet(seed, silent, shifted):
    x = np.random.default_rng(seed).normal(40, 1, (len(HOSTS), len(METRICS), len(TIMES)))
    model = trained(x)
    x[:silent, :, NEW + 20 :] = np.nan
    x[:shifted, 1, NEW + 20 :] += 10
    assert not any(own.fleet_wide for own in score(model, rows(x, NEW)).all_incidents)
