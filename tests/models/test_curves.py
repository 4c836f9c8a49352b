"""Which modes are drawn as curves."""

import numpy as np
import pytest

import mach_spark
from mach_spark.models.curves import makes_curve
from mach_spark.tensor.layout import Axis
from tests import reference as ref


def waves(length):
    return np.cos(np.linspace(0, np.pi, length)[:, None] * [1, 2])


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal((length, 2))


def is_curve(labels, columns):
    return makes_curve(Axis.of("x", np.asarray(labels)), False, columns)


@pytest.mark.parametrize("length", [7, 24, 500])
def test_smooth_whole_numbers_are_a_curve(length):
    assert is_curve(5 * np.arange(length), waves(length))
    assert makes_curve(Axis("x", length), False, waves(length))


@pytest.mark.parametrize("length", [4, 12, 30, 500])
def test_identifiers_are_seldom_a_curve(length):
    drawn = [makes_curve(Axis("x", length), False, noise(length, seed)) for seed in range(100)]
    assert sum(drawn) <= 3


def test_a_weekly_rhythm_is_a_curve():
    assert is_curve(range(56), np.tile([1.0, 3, 1, 3, 1, 3, 0], 8)[:, None])


def test_fractions_are_a_curve_and_whole_floats_need_evidence():
    assert is_curve([0.5, 1.0, 2.5], noise(3))
    assert not is_curve(np.arange(30.0), noise(30))


def test_text_clustered_numbers_and_flat_components_are_no_curve():
    assert not is_curve(np.array(list("abcdefghijklmnopqrst"), object), waves(20))
    assert not is_curve([*range(10001, 10011), *range(94101, 94111)], waves(20))
    assert not is_curve(range(20), np.ones((20, 2)))


def test_the_plot_and_the_report_draw_uneven_numbers_in_their_places(tmp_path):
    depths = [0, 1, 2, 3, 5, 8, 12, 16, 20, 30, 40, 50]
    x = ref.cp_tensor([noise(30), 2 + waves(12), noise(4, 1)])
    labels = {"site": None, "depth": depths, "probe": None}
    model = mach_spark.decompose(x, 2, kind="cp", labels=labels, detector=False)
    site, depth, probe = model.plot(components=1).axes
    assert not site.lines
    assert depth.lines[0].get_xdata().tolist() == depths
    assert [label.get_text() for label in probe.get_yticklabels()] == ["3", "2", "1", "0"]

    mach_spark.report(model, output=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Core consistency" in page
    sections = page.split("Components of ")[1:]
    assert ["line curve" in section for section in sections] == [False, True, False]
