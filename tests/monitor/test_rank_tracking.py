"""A model that was fitted with a `max_error` keeps it through updates."""

import json

import numpy as np
import pytest

from mach_spark import InputError, decompose, evaluate, load, update
from mach_spark.cli import main
from tests import fleets
from tests.fleets import DAY, TABLE, TIMES, day, rows

ONSET = 4 * DAY + 30


def fitted(x, days=3, **options):
    return decompose(rows(x, 0, days * DAY), max_error=0.1, p=1, **TABLE, **options)


def with_patterns(x, steps, count=1, size=1.0):
    random, x = np.random.default_rng(5), x.copy()
    for _ in range(count):
        parts = [random.standard_normal(n) for n in x[..., steps].shape]
        x[..., steps] += size * fleets.values().std() * np.einsum("i,j,k->ijk", *parts)
    return x


@pytest.mark.parametrize("options", [{}, {"missing": "ignore"}])
def test_a_new_pattern_raises_the_ranks_and_is_dated(x, options):
    x = with_patterns(x, slice(ONSET, None))
    model = fitted(x, **options)
    quiet = update(model, day(x, 3))
    assert (quiet.rank_change, quiet.model.ranks) == (None, model.ranks)
    result = update(quiet.model, day(x, 4))
    change = result.rank_change
    assert (change.before, change.after) == (model.ranks, result.model.ranks)
    assert sum(change.after) > sum(change.before)
    assert str(TIMES[ONSET]) <= change.time <= str(TIMES[ONSET + 10])
    assert evaluate(update(result.model, day(x, 5)).model, rows(x)).accuracy >= 0.9


def test_a_standardized_model_keeps_its_error(x):
    x = with_patterns(x, slice(ONSET, None), count=8)
    model = first = fitted(x, standardize="host,metric")
    for number in (3, 4, 5):
        model = update(model, day(x, number)).model
    assert model.ranks != first.ranks
    assert evaluate(model, rows(x)).accuracy >= 0.9


def test_ranks_fall_when_a_pattern_no_longer_matters(x):
    x = with_patterns(x, slice(0, DAY), size=0.15)
    model = first = fitted(x, days=1)
    for number in range(1, 6):
        model = update(model, day(x, number)).model
    assert sum(model.ranks) < sum(first.ranks)
    assert evaluate(model, rows(x)).accuracy >= 0.9


def test_the_cap_holds_and_is_named(x):
    x = with_patterns(x, slice(3 * DAY, None), count=5)
    result = update(fitted(x), day(x, 3), max_rank=4)
    assert max(result.model.ranks) == 4
    assert "raise --max-rank" in result.notes[0]


def test_fixed_ranks_stay(x, model):
    changed = day(with_patterns(x, slice(3 * DAY, None)), 3)
    assert update(model, changed).model.ranks == model.ranks
    with pytest.raises(InputError, match="fitted with `max_error`"):
        update(model, changed, max_rank=9)


def test_the_command_reports_a_change_and_the_model_keeps_it(x, tmp_path, capsys):
    x = with_patterns(x, slice(3 * DAY, None))
    fitted(x, output=tmp_path / "model")
    day(x, 3).to_parquet(tmp_path / "day.parquet")
    assert main(["update", str(tmp_path / "model"), str(tmp_path / "day.parquet"), "--json"]) == 0
    change = json.loads(capsys.readouterr().out)["rank_change"]
    [stored] = load(tmp_path / "model").history.rank_changes
    assert change == {"time": stored.time, "before": [*stored.before], "after": [*stored.after]}
