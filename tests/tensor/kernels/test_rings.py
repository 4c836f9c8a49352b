import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.rings import advance_rings

LENGTH = 11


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

    advance_rings(slots, values, newest, rings)
    np.testing.assert_array_equal(rings, expected)
    np.testing.assert_array_equal(newest, latest)
