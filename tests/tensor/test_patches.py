import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.patches import as_blocks, find_patches
from tests.tensor.strategies import generators, quick, summed

lengths = st.lists(st.integers(1, 6), min_size=1, max_size=4)


def grid_rows(shape, rng):
    """A column for each mode, nested in any order, with each mode's indices in any order."""
    nesting = rng.permutation(len(shape))
    columns = np.meshgrid(*(rng.permutation(shape[mode]) for mode in nesting), indexing="ij")
    return np.array([column.ravel() for column in columns])[np.argsort(nesting)]


def assert_patches_are_the_rows(columns, shape, rng):
    values = rng.standard_normal(columns.shape[1])
    expected = np.zeros(shape)
    np.add.at(expected, tuple(columns), values)
    patches = find_patches(list(columns))
    assert [patch.start for patch in patches] == [0, *(p.rows.stop for p in patches[:-1])]
    assert patches[-1].rows.stop == len(values)
    found = np.zeros(shape)
    for patch in patches:
        indices = [column[patch.label_rows(mode)] for mode, column in enumerate(columns)]
        for mode, index in enumerate(indices):
            np.testing.assert_array_equal(patch.spread(mode, index), columns[mode, patch.rows])
        if (blocks := as_blocks(indices, patch.cells(values))) is None:
            np.add.at(found, np.ix_(*indices), patch.cells(values))
        else:
            found += summed(blocks, shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    return patches


@quick
@given(lengths, generators)
def test_any_run_of_a_grid_is_a_few_patches(shape, rng):
    columns = grid_rows(shape, rng)
    assert len(assert_patches_are_the_rows(columns, shape, rng)) == 1
    start, last = sorted(rng.integers(columns.shape[1], size=2))
    patches = assert_patches_are_the_rows(columns[:, start : last + 1], shape, rng)
    assert len(patches) < 2 * len(shape)


@quick
@given(lengths, generators, st.sampled_from(["dropped", "repeated", "changed", "swapped"]))
def test_a_row_out_of_place_keeps_its_own_labels(shape, rng, accident):
    columns = grid_rows([*shape, 2], rng)
    row, other = rng.choice(columns.shape[1], 2, replace=False)
    if accident == "dropped":
        columns = np.delete(columns, row, axis=1)
    elif accident == "repeated":
        columns = np.insert(columns, row, columns[:, other], axis=1)
    elif accident == "changed":
        columns[0, row] = columns[0, other]
    else:
        columns[:, [row, other]] = columns[:, [other, row]]
    if find_patches(list(columns)) is not None:
        assert_patches_are_the_rows(columns, (*shape, 2), rng)


def test_one_changed_row_is_found_far_into_a_long_grid():
    rng = np.random.default_rng(0)
    for mode, row in [(0, 399_999), (1, 16_385), (2, 250_001)]:
        columns = grid_rows((40, 10, 1000), rng)
        columns[mode, row] = (columns[mode, row] + 3) % 10
        assert len(assert_patches_are_the_rows(columns, (40, 10, 1000), rng)) > 1


def test_shuffled_rows_are_no_patches():
    rng = np.random.default_rng(0)
    assert find_patches(list(rng.permutation(grid_rows((20, 10, 30), rng), axis=1))) is None
