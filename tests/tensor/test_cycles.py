import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark.tensor.blocks import concatenate
from mach_spark.tensor.cycles import as_grids, cycles_of
from tests.tensor.strategies import generators, quick, shapes

often = settings(quick, max_examples=400)


def some_rows(shape, rng):
    """(d, n) consecutive rows of a complete table that is sorted in any order of its modes."""
    order = rng.permutation(len(shape))
    index = np.indices(np.array(shape)[order]).reshape(len(shape), -1)[order.argsort()]
    start, stop = np.sort(rng.choice(index.shape[1] + 1, 2, replace=False))
    return index[:, start:stop] + rng.integers(0, 3, (len(shape), 1))


def rows_of(grids):
    entries = concatenate(grids)
    return entries.index[:, entries.values.argsort()]


@often
@given(shapes, generators, st.sampled_from([1, 1, 700]), st.sampled_from(["i2", "i4", "i8"]))
def test_consecutive_rows_of_a_sorted_table_become_a_few_boxes(shape, rng, stretch, dtype):
    index = some_rows((*shape[:-1], shape[-1] * stretch), rng).astype(dtype)
    cycles = cycles_of(index)
    np.testing.assert_array_equal([cycle.column() for cycle in cycles], index)
    grids = as_grids(cycles, np.arange(index.shape[1], dtype=float))
    assert 0 < len(grids) < 2 * len(shape)
    np.testing.assert_array_equal(rows_of(grids), index)


@often
@given(shapes, generators, st.sampled_from([1, 1, 700]), st.sampled_from(["change", "drop", "add"]))
def test_one_odd_row_is_never_read_as_another(shape, rng, stretch, fault):
    index = some_rows((*shape[:-1], shape[-1] * stretch), rng)
    row = rng.integers(index.shape[1])
    if fault == "change":
        index[rng.integers(len(shape)), row] += rng.choice([-1, 1, 2])
    else:
        index = (
            np.delete(index, row, 1) if fault == "drop" else np.insert(index, row, index[:, row], 1)
        )
    if cycles := cycles_of(index):
        np.testing.assert_array_equal([cycle.column() for cycle in cycles], index)
        if grids := as_grids(cycles, np.arange(index.shape[1], dtype=float)):
            np.testing.assert_array_equal(rows_of(grids), index)
            assert np.unique(index, axis=1).shape == index.shape


def test_a_table_that_starts_again_is_no_grid():
    index = np.tile(np.indices((3, 4)).reshape(2, -1), 2)
    assert not as_grids(cycles_of(index), np.ones(24))


def test_indices_that_no_mode_can_have_are_no_cycle():
    for column in ([-1, 0], [1, -1], [2**31 - 1, 2**31], [2**63 - 1, -(2**63)]):
        assert not cycles_of([np.array(column)])
