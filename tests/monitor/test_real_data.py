import pandas as pd
import pytest

import mach_spark
from benchmarks.labelled import SETS, Labelled, Quality, Received, critical
from benchmarks.outages import Pages, planted
from benchmarks.updates import accuracies
from tests.fleets import assert_same_scores
from tests.support import real_data


def labelled(name):
    return Labelled.read(real_data(SETS[name][0]).parents[1], name)


@pytest.mark.parametrize(
    ("name", "precision", "found", "false"),
    [
        ("ASD", 0.55, 0.7, 0.015),
        ("JumpStarter", 0.36, 0.7, 0.015),
        ("SKAB", 0.82, 0.85, 0.08),
        ("CloudWatch", 0.27, 0.7, 0.015),
        ("mscloud", 0.67, 0.6, 0.015),
    ],
)
def test_scores_find_the_labelled_incidents(name, precision, found, false):
    quality = Quality.of(labelled(name).judged()[0])
    assert quality.precision >= precision
    assert quality.found >= found
    assert quality.false <= false


@pytest.mark.parametrize(("name", "found"), [("ASD", 0.2), ("JumpStarter", 0.55)])
def test_most_critical_incidents_are_labelled_ones(name, found):
    data = labelled(name)
    rows, incidents = data.judged()
    pages = Received.of(data, rows, critical(incidents))
    assert pages.labelled >= 0.6
    assert pages.found >= found


def test_outages_among_real_machines_page_and_little_else_does(tmp_path):
    pages = Pages.of(*planted(real_data("bitbrains").parent), tmp_path)
    assert pages.caught.sum() >= 37
    assert pages.others_a_day("critical") <= 4


@pytest.mark.system
def test_single_steps_of_jumpstarter_alert_like_one_window():
    data, first, stop = labelled("JumpStarter"), 3560, 3680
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
