import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.report.ticks import number_ticks, padded_range, step_range, step_ticks, time_ticks

SUFFIXES = {"k": "e3", "M": "e6", "G": "e9", "T": "e12", "P": "e15"}


def moment(text):
    return np.datetime64(text, "ns")


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (-0.02, 0.31, ["0", "0.1", "0.2", "0.3"]),
        (-240, 4300, ["0", "1000", "2000", "3000", "4000"]),
        (-1e4, 1.6e6, ["0", "500k", "1M", "1.5M"]),
        (1e9 - 0.1, 1e9 + 1.1, ["1000000000", "1000000000.5", "1000000001"]),
        (1e-9, 3.7e-9, ["1e-09", "2e-09", "3e-09"]),
    ],
)
def test_numbers_are_round_and_short(low, high, labels):
    assert number_ticks(low, high, 5).labels == labels


@given(st.lists(st.floats(width=32), min_size=1, max_size=4), st.integers(3, 12))
def test_any_values_get_two_or_more_labels_that_say_where_they_are(values, most):
    low, high = padded_range(np.array(values))
    assert all(low < value < high for value in values if np.isfinite(value))
    ticks = number_ticks(low, high, most)
    # Where a step of 5 would leave one label, one of 2 stays, and that has room for five.
    assert 2 <= len(ticks.labels) <= max(most, 5)
    spelled = [float(label.translate(str.maketrans(SUFFIXES))) for label in ticks.labels]
    np.testing.assert_allclose(spelled, ticks.places, rtol=0, atol=(high - low) / 1000)


def test_whole_steps_get_no_fractions():
    assert step_ticks(2.5, 4.5, None, 10, whole=True).labels == ["3", "4"]


@pytest.mark.parametrize(
    ("low", "high", "labels", "period"),
    [
        ("2019-06", "2022-02", ["2020", "2021", "2022"], ""),
        ("2023-10-15", "2024-02-10", ["Nov", "Dec", "2024", "Feb"], "2023 to 2024"),
        ("2024-02-27T01", "2024-03-01T13", ["Feb 28", "Feb 29", "Mar 01"], "2024"),
        (
            "1969-12-31T17:10",
            "1970-01-01T04",
            ["18:00", "21:00", "Jan 01", "03:00"],
            "1969 to 1970",
        ),
        ("2024-03-01T10:07", "2024-03-01T10:31", ["10:10", "10:20", "10:30"], "2024-03-01"),
        (
            "2024-03-01T10:00:01",
            "2024-03-01T10:00:02",
            ["10:00:01.000", "10:00:01.500", "10:00:02.000"],
            "2024-03-01",
        ),
    ],
)
def test_times_are_round_and_say_their_period(low, high, labels, period):
    ticks = time_ticks(moment(low), moment(high), 4)
    assert ticks.labels == labels
    assert ticks.period == period


@given(st.integers(-(2**61), 2**61), st.integers(1, 2**62), st.integers(3, 12))
def test_any_period_gets_ticks_inside_it(start, length, most):
    low = moment(start)
    high = moment(start + length)
    places = time_ticks(low, high, most).places
    assert 1 <= len(places) <= most
    assert low <= places[0] <= places[-1] <= high


@pytest.mark.parametrize("place", [0, 2.5, 1.7e18, moment("2024-03-01")])
def test_a_single_step_has_room_around_it(place):
    low, high = step_range(np.array([place]))
    assert low < place < high
