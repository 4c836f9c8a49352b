import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mach_spark
from mach_spark import InputError, load, update
from mach_spark.cli import main
from mach_spark.storage.local import LocalLocation
from tests import fleets, reference
from tests.comparing import assert_same_model, contents
from tests.fleets import DAY, HOSTS, METRICS, RANKS, TIMES, day, rows

CELLS = len(HOSTS) * len(METRICS)


def folded(model, tables, **options):
    for table in tables:
        model = update(model, table, **options).model
    return model


def best(x, ranks=RANKS):
    return reference.times(*reference.hooi(x, ranks, sweeps=20))


def assert_as_good_as_exact(model, x, ranks=RANKS):
    exact = reference.accuracy(x, best(x, ranks))
    assert reference.accuracy(x, model.reconstruct()) == pytest.approx(exact, abs=1e-3)


def test_daily_updates_match_one_exact_decomposition(x, model):
    updated = folded(model, (day(x, n) for n in (3, 4, 5)))
    reference.assert_well_formed(updated, RANKS)
    assert reference.distance(updated.reconstruct(), best(x)) < 0.005
    assert updated.estimated
    assert updated.accuracy == pytest.approx(reference.accuracy(x, best(x)), abs=0.002)
    assert (updated.fit.entries, updated.fit.updates) == (x.size, 3)
    np.testing.assert_array_equal(updated.labels[2], TIMES)
    assert model.shape[2] == 3 * DAY


def test_a_sample_starts_the_fit_and_does_not_spoil_it(x, model):
    result = update(model, rows(x, 3 * DAY), p=0.2, seed=1)
    assert result.sampled / result.entries == pytest.approx(0.2, abs=0.02)
    assert_as_good_as_exact(result.model, x)


@pytest.mark.parametrize("bursts", [(), (300,), (3000,), (300, 600, 900)])
def test_a_large_full_window_starts_on_whole_steps_and_misses_no_burst(bursts):
    rng = np.random.default_rng(3)
    x = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((n, 3)) for n in (60, 6, 16_000)))
    x += 0.3 * rng.standard_normal(x.shape)
    for number, size in enumerate(bursts):
        x[7 + number, number, 9001 + 301 * number] += size
    index = pd.MultiIndex.from_product([range(16_000), range(60)], names=["step", "host"])
    table = pd.DataFrame(x.transpose(2, 0, 1).reshape(-1, 6), index).add_prefix("m").reset_index()
    options = {"modes": "host,metric,step", "metrics": "m*", "detector": False}
    first = mach_spark.decompose(table[table.step < 1000], (4, 4, 4), **options)
    unsampled = update(first, table[table.step >= 1000], p=1).model
    expected = reference.accuracy(x, unsampled.reconstruct())
    for seed in range(4):
        result = update(first, table[table.step >= 1000], seed=seed)
        assert result.sampled % (60 * 6) == 0
        assert result.sampled < result.entries / 2
        assert reference.accuracy(x, result.model.reconstruct()) > expected - 1e-3


@pytest.mark.parametrize("ranks", [(3, 3, "all"), (3, "all", 3)])
def test_uncompressed_modes_stay_so(x, ranks):
    updated = update(fleets.trained(x, ranks=ranks), rows(x, 3 * DAY)).model
    numbers = tuple(n if rank == "all" else rank for rank, n in zip(ranks, x.shape, strict=True))
    assert updated.ranks == numbers
    assert_as_good_as_exact(updated, x, tuple(min(rank, 9) for rank in numbers))


def test_missing_cells_are_filled_not_taken_as_zero(x):
    gaps = np.random.default_rng(0).random(x.shape) < 0.3
    gaps[9, :, : 3 * DAY] = True  # a new host
    seen = np.where(gaps, np.nan, x)
    updated = folded(fleets.trained(seen, missing="ignore"), (day(seen, n) for n in (3, 4, 5)))
    assert reference.distance(updated.reconstruct()[gaps], fleets.values(0)[gaps]) < 0.05


def test_forgetting_is_weighted_least_squares(x, model):
    changed = np.concatenate([x[..., : 3 * DAY], 2 * fleets.values(seed=1)[..., 3 * DAY :]], 2)
    found = update(model, rows(changed, 3 * DAY), forget=0.1).model
    roots = np.repeat([np.sqrt(0.1), 1], 3 * DAY)
    assert reference.distance(found.reconstruct() * roots, best(changed * roots)) < 0.01
    kept = update(model, rows(changed, 3 * DAY)).model
    new = np.s_[..., 3 * DAY :]
    errors = [reference.distance(own.reconstruct()[new], changed[new]) for own in (found, kept)]
    assert errors[0] < errors[1]


def test_a_new_host_joins_with_a_past_of_zeros(x):
    x = x.copy()
    x[4, :, : 3 * DAY] = np.nan
    result = update(fleets.trained(x), rows(x, 3 * DAY))
    assert (result.new_labels, result.model.labels[0]) == ({"host": ["h4"]}, HOSTS)
    zeros = np.nan_to_num(x)
    exact = reference.accuracy(zeros, best(zeros))
    assert reference.accuracy(zeros, result.model.reconstruct()) == pytest.approx(exact, abs=0.005)
    assert mach_spark.score(result.model, day(x, 5)).rows == len(HOSTS) * DAY


def test_the_same_window_twice_changes_no_byte(x, saved):
    assert update(saved, day(x, 3), forget=0.5).entries == CELLS * DAY
    before = contents(saved)
    again = update(saved, day(x, 3), forget=0.5)
    assert (again.entries, again.late) == (0, CELLS * DAY)
    assert contents(saved) == before


def test_late_rows_are_counted_and_left_out(x, model, caplog):
    changed = x.copy()
    changed[..., : 3 * DAY] = 99
    result = update(model, rows(changed, 3 * DAY - 10, 4 * DAY))
    assert (result.late, result.entries) == (10 * CELLS, DAY * CELLS)
    assert "500 of 5,300 entries are late" in caplog.text
    assert_same_model(result.model, update(model, day(x, 3)).model)


def test_a_day_that_was_skipped_is_taken_later(x, model):
    assert_as_good_as_exact(folded(model, (day(x, n) for n in (5, 3, 4))), x)


def test_the_hosts_of_one_day_may_come_one_by_one(x, model):
    updated = folded(model, (own for _, own in day(x, 3).groupby("host")))
    assert updated.fit.entries == 4 * DAY * CELLS
    assert_as_good_as_exact(updated, x[..., : 4 * DAY])


_WINDOWS = st.tuples(
    st.sets(st.sampled_from(HOSTS), min_size=1), st.integers(-3, 8), st.integers(1, 5)
)


@settings(max_examples=12)
@given(st.lists(_WINDOWS, min_size=2, max_size=4))
def test_no_entry_is_ever_folded_in_twice(x, model, windows):
    held = {tuple(row) for row in rows(x, 3 * DAY - 3, 3 * DAY).to_numpy()}
    for hosts, start, length in windows:
        table = rows(x, 3 * DAY + start, 3 * DAY + start + length)
        table = table[table.host.isin(hosts)]
        result, cells = update(model, table), {tuple(row) for row in table.to_numpy()}
        assert result.entries + result.late == len(table)
        assert result.entries <= len(cells - held)
        model, held = result.model, held | (cells if not result.late else set())
        assert update(model, table).entries == 0


def test_index_columns_grow_too(x):
    table = reference.entries(x).to_pandas()
    model = mach_spark.decompose(table[table.i3 < 200], RANKS, p=1)
    assert_as_good_as_exact(update(model, table[table.i3 >= 200]).model, x)


@pytest.mark.spark
def test_spark_gives_the_local_model(x, model, spark, tmp_path):
    rows(x, 3 * DAY - 5, 4 * DAY).to_parquet(tmp_path / "day.parquet")
    local, remote = (
        update(model, tmp_path / "day.parquet", p=0.5, engine=name) for name in ("local", "spark")
    )
    assert (remote.late, remote.entries) == (local.late, local.entries)
    assert_same_model(remote.model, local.model)


def test_concurrent_updates_lose_nothing(x, saved):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda number: update(saved, day(x, number)), (3, 4, 5)))
    assert load(saved).fit.entries == x.size


@pytest.mark.parametrize("atomic", [True, False])
def test_a_crash_at_any_point_leaves_the_old_model_or_the_new(
    x, model, tmp_path, monkeypatch, atomic
):
    """Before each change to the disk, a copy of it stands for what a crash would leave."""
    model.save(tmp_path / "live" / "model")
    states = []

    def watched(method):
        def change(*arguments):
            states.append(contents(tmp_path / "live"))
            return method(*arguments)

        return change

    with monkeypatch.context() as patch:
        if not atomic:  # as on HDFS and NFS
            patch.setattr(LocalLocation, "replace", lambda *_: False)
        for name in ("write_bytes", "rename", "replace", "remove"):
            patch.setattr(LocalLocation, name, watched(getattr(LocalLocation, name)))
        new = update(tmp_path / "live" / "model", day(x, 3)).model
    lengths = set()
    for number, files in enumerate(states):
        for name, data in files.items():
            (tmp_path / str(number) / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / str(number) / name).write_bytes(data)
        left = load(tmp_path / str(number) / "model")
        assert_same_model(left, new if left.fit.updates else model)
        lengths.add(left.shape[2])
        assert_same_model(update(tmp_path / str(number) / "model", day(x, 3)).model, new)
    assert lengths == {3 * DAY, 4 * DAY}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table, {"forget": 0}, "`forget`"),
        (lambda table: table, {"time_bucket": "1h"}, "grid"),
        (lambda table: table.assign(time=table.time + pd.Timedelta(days=20000)), {}, "far from"),
        (lambda table: table.assign(value=np.inf), {}, "inf"),
        (lambda table: table.drop(columns="host"), {}, "host"),
    ],
)
def test_bad_input_leaves_the_model(x, saved, change, options, message):
    before = contents(saved)
    with pytest.raises(InputError, match=message):
        update(saved, change(day(x, 3)), **options)
    assert contents(saved) == before


def test_the_command(x, saved, tmp_path, capsys):
    day(x, 3).to_parquet(tmp_path / "day.parquet")
    command = ["update", str(saved), str(tmp_path / "day.parquet")]
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["entries"], record["shape"]) == (CELLS * DAY, [10, 5, 4 * DAY])
    assert main(command) == 0
    assert "Nothing is new" in capsys.readouterr().out
    assert main(["update", str(tmp_path / "absent"), command[2]]) == 2
