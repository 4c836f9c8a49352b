import pandas as pd
import pytest

import mach_spark
from benchmarks.incidents import Labelled, Quality
from benchmarks.updates import accuracies
from tests.fleets import assert_same_scores
from tests.support import real_data


@pytest.mark.parametrize(
    ("name", "precision", "found", "false"),
    [
        ("asd", 0.55, 0.7, 0.015),
        pytest.param("jumpstarter", 0.36, 0.7, 0.015, marks=pytest.mark.system),
        ("skab", 0.82, 0, 1),
        ("cloudwatch", 0.27, 0.7, 0.015),
    ],
)
def test_scores_find_the_labelled_incidents(name, precision, found, false):
    quality = Quality.of(Labelled.read(real_data(name)).scored(windows=2))
    assert quality.precision >= precision
    assert quality.found >= found
    assert quality.false <= false


@pytest.mark.system
def test_single_steps_of_jumpstarter_alert_like_one_window():
    data, first, stop = Labelled.read(real_data("jumpstarter")), 3560, 3680
    model = mach_spark.update(data.model(), data.between(0, first)).model
    whole, parts = mach_spark.score(model, data.between(first, stop)).table.to_pandas(), []
    for step in range(first, stop):
        parts.append(mach_spark.score(model, data.between(step, step + 1)).table.to_pandas())
        model = mach_spark.update(model, data.between(step, step + 1)).model
    assert whole.alert.sum() >= 100
    assert_same_scores(pd.concat(parts).assign(culprits=""), whole.assign(culprits=""), 1e-3)


def test_a_week_of_daily_updates_on_abilene_is_near_one_decomposition():
    whole, updated, estimate = accuracies(real_data("abilene"), (4, 4, 4), first_days=7)
    assert whole - updated < 0.02
    assert abs(estimate - updated) < 0.01
