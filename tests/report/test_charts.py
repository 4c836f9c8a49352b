"""Figures are read back as XML, and their images by Matplotlib."""

import base64
import io
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest

from mach_spark.monitor.results import Incident, Trace
from mach_spark.report.charts import Plot, Scale, figure
from mach_spark.report.components import Components
from mach_spark.report.heat_map import HeatMap
from mach_spark.report.model_plots import scalogram
from mach_spark.report.score_plots import heat_map, incident_trace
from mach_spark.report.ticks import Ticks
from tests.handmade import hourly
from tests.report.pages import HOSTILE


@pytest.fixture
def plot():
    return Plot(Scale(0, 10, 100, 300), Scale(0, 1, 100, 0))


def parsed(plot):
    return ElementTree.fromstring(figure(310, 130, [plot]))


def first_image(svg):
    data = svg.find("image").get("href").removeprefix("data:image/png;base64,")
    return (255 * matplotlib.image.imread(io.BytesIO(base64.b64decode(data)))).round()


def points(svg, style):
    outline = svg.find(f"path[@class='{style}']").get("d").strip("Mz")
    return np.array([pair.split(",") for pair in outline.split()], float)


def test_a_line_is_broken_where_it_has_no_value(plot):
    plot.line(np.arange(6), np.array([np.nan, 0, 1, np.inf, 0.5, 0.25]), "curve")
    assert parsed(plot).find("path").get("d") == "M120.0,100.0 140.0,0.0M180.0,50.0 200.0,75.0"


def test_labels_stay_text(plot):
    plot.y_labels(Ticks(np.zeros(1), [HOSTILE]))
    plot.x_axis(Ticks(np.zeros(1), [HOSTILE]))
    plot.x_title(HOSTILE)
    plot.y_title(HOSTILE)
    assert [text.text for text in parsed(plot).iter("text")] == [HOSTILE] * 4


def test_a_label_without_room_is_left_out(plot):
    plot.x_axis(Ticks(np.array([0, 1, 10]), ["the first", "too near", "the last"]))
    assert [text.text for text in parsed(plot).iter("text")] == ["the first", "the last"]


def test_an_image_keeps_its_pixels(plot):
    pixels = np.random.default_rng(0).integers(0, 256, (3, 5, 4), np.uint8)
    plot.image(pixels, "cells")
    np.testing.assert_array_equal(first_image(parsed(plot)), pixels)


def test_a_stray_dot_shows_among_a_million(plot):
    x = np.r_[np.full(10**6, 1.0), 9]
    plot.cloud(x, x / 10)
    opacity = first_image(parsed(plot))[..., 3]
    assert opacity[90, 20] == 255
    assert 100 < opacity[10, 180] < 255
    assert np.count_nonzero(opacity) == 2 * 9


def test_the_heat_map_colours_alerts_and_gaps_in_their_cells():
    grid = np.array([[0, 1.999, 2.001], [np.nan, 0, 50]])
    heat = HeatMap(["top", "bottom"], 0, grid, np.array([-0.5, 2.5]), None, np.array([0, 2]))
    svg = ElementTree.fromstring(heat_map(heat, 2, hourly(3)))
    colours = [[bytes(map(int, cell[:3])).hex() for cell in row] for row in first_image(svg)]
    assert colours == [["ffffff", "b4cde6", "f6b73c"], ["b9bec5", "ffffff", "6d0f1c"]]
    heights = {text.text: float(text.get("y")) for text in svg.iter("text")}
    assert heights["top"] < heights["bottom"]
    assert heights["20+"] < heights["2 alert"]


@pytest.mark.parametrize("steps", [1, 6])
def test_an_incident_is_shaded_around_its_steps(steps):
    time = hourly(steps)
    times = time.text()
    middle = steps // 2
    incident = Incident({}, times[middle], times[middle], 1, 9.0, ())
    actual = [9.0 if step == middle else 1.0 for step in range(steps)]
    trace = Trace("cpu", times, actual, [1.0] * steps)
    svg = ElementTree.fromstring(incident_trace(incident, trace, time))
    x, y = points(svg, "line actual").T
    shade = points(svg, "incident")[:, 0]
    assert np.flatnonzero((shade.min() < x) & (x < shade.max())).tolist() == [middle]
    assert y[middle] < points(svg, "line expected")[middle, 1]


def test_the_scalogram_has_a_detail_at_its_time_and_level():
    details = [np.eye(8)[5], np.zeros(4)]
    shown = Components(hourly(16), ["c1"], np.ones((16, 1)), True, True, True, details)
    opacity = first_image(ElementTree.fromstring(scalogram(shown)))[..., 3]
    assert np.argwhere(opacity).tolist() == [[1, 10], [1, 11]]
