import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.rings import follow_bursts

LENGTH = 11
ROUTINE = 5


def usual_bursts(slots, values, newest, rings, per_day=0, tolerance=0):
    """Follow (steps, hosts, series) values, of which those beyond 2 are bursts."""
    rows = values.reshape(len(values), -1)
    limits = np.full(rows.shape[1], 2, np.float32)
    usual = np.zeros(rows.shape, np.uint8)
    rings = rings.reshape(len(rings), -1)
    follow_bursts(slots, rows, limits, per_day, tolerance, ROUTINE, newest, rings, usual)
    return usual.reshape(values.shape).astype(bool)


def size_classes(sizes):
    return (np.rint(4 * np.log2(sizes * 2.0**12)) + 1).clip(1, 127).astype(np.uint8)


@given(seed=st.integers(0, 99), first=st.integers(-30, 30), density=st.sampled_from([0.1, 1.0]))
def test_slots_are_cleared_as_they_come_round_and_marked_by_values(seed, first, density):
    random = np.random.default_rng(seed)
    slots = first + random.integers(0, 6, 20)  # Clocks can go back.
    values = np.where(random.random((20, 4, 3)) < density, 1, np.nan).astype(np.float32)
    newest = first + random.integers(-15, 8, 4)
    rings = random.integers(0, 4, (LENGTH, 4, 3), np.uint8)

    expected = rings.copy()
    ages, hosts = np.nonzero(np.arange(LENGTH)[:, None] < slots.max() - newest)
    expected[(slots.max() - ages) % LENGTH, hosts] = 0
    np.maximum.at(expected, slots % LENGTH, ~np.isnan(values))
    latest = np.maximum(newest, slots.max())

    assert not usual_bursts(slots, values, newest, rings).any()
    np.testing.assert_array_equal(rings, expected)
    np.testing.assert_array_equal(newest, latest)


@given(seed=st.integers(0, 99), day=st.sampled_from([(1, 0), (4, 0), (4, 1)]))
def test_a_burst_is_usual_if_enough_earlier_days_had_its_like(seed, day):
    per_day, tolerance = day
    random = np.random.default_rng(seed)
    slots = np.arange(40 * per_day).repeat(2)
    choices = np.array([np.nan, 0, 3, 5, 9, 1e12, -3, -9], np.float32)
    odds = random.dirichlet(np.ones(len(choices)))
    values = random.choice(choices, (len(slots), 2, 3), p=odds)
    rings = np.zeros((14 * per_day + tolerance + 2, 2, 3), np.uint8)
    usual = usual_bursts(slots, values, np.full(2, -1), rings, per_day, tolerance)

    # All slots in a row, followed by the unknown ones that negative indices reach.
    record = np.zeros((60 * per_day, 2, 3), np.uint8)
    np.maximum.at(record, slots, ~np.isnan(values))
    steps, hosts, series = cells = np.nonzero(np.abs(values) > 2)
    sizes = np.abs(values[cells])
    falls = values[cells] < 0
    np.maximum.at(record, (slots[steps], hosts, series), 2 * size_classes(sizes) + falls)
    lags = per_day * np.array([1, 2, 3, 4, 5, 6, 7, 14])[:, None, None]
    near = np.arange(-tolerance, tolerance + 1)[:, None]
    codes = record[slots[steps] - lags + near, hosts, series]
    alike = ((codes // 2 >= size_classes(sizes / 2)) & (codes % 2 == falls)).any(axis=1)
    needed = codes[:7].any(axis=1).sum(axis=0).clip(2, ROUTINE)
    expected = np.zeros(values.shape, bool)
    expected[cells] = alike[6:].all(axis=0) | ((alike[:7].sum(axis=0) >= needed) & (per_day > 1))
    np.testing.assert_array_equal(usual, expected)
    last = np.arange(slots[-1] + 1)[-len(rings) :]
    np.testing.assert_array_equal(rings[last % len(rings)], record[last])
