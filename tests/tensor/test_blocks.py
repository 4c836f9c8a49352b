import itertools
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.accumulator import DenseAccumulator, densify
from mach_spark.tensor.blocks import DenseBlock, SparseBlock
from mach_spark.tensor.merge import merge, overlapping_boxes, sort_keys
from mach_spark.tensor.packing import pack, pack_wide
from mach_spark.tensor.stacking import coalesced, stack_thin_blocks
from mach_spark.tensor.summary import LARGEST, Summary
from tests.tensor.strategies import blocks, generators, quick, shapes, summed


@quick
@given(shapes, generators, st.sampled_from([0.2, 1.0]), st.sampled_from(["", "repeat", "shuffle"]))
def test_packed_batches_hold_the_rows_and_no_repeat_escapes(shape, rng, density, fault):
    index = np.argwhere(rng.random(shape) < density)
    index = index.repeat(rng.integers(1, 3, len(index)), axis=0) if fault == "repeat" else index
    index = index[np.lexsort(index.T[rng.permutation(len(shape))])]
    index = rng.permutation(index) if fault == "shuffle" else index
    values, expected = rng.normal(size=len(index)), np.zeros(shape)
    np.add.at(expected, tuple(index.T), values)
    batches = np.split(np.arange(len(index)), np.sort(rng.integers(0, len(index) + 1, 3)))
    with mock.patch("mach_spark.tensor.packing._GLANCE", rng.integers(2, 9)):
        packed = [block for rows in batches for block in pack(list(index[rows].T), values[rows])]

    np.testing.assert_allclose(summed(packed, shape), expected, atol=1e-12)
    assert sum(block.rows for block in packed) == len(index)
    suspects = overlapping_boxes([block.box for block in packed]) if packed else set()
    assert fault or density < 1 or not suspects
    for a, b in itertools.combinations(packed, 2):
        if ((summed([a], shape) != 0) & (summed([b], shape) != 0)).any():
            assert {a.box, b.box} <= suspects


@quick
@given(blocks(), generators)
def test_splitting_and_merging_lose_nothing(case, rng):
    block, x, present = case
    mode = rng.integers(x.ndim)
    cuts = np.unique([0, *rng.integers(0, x.shape[mode], 2), x.shape[mode]])
    parts = dict(block.split(mode, cuts))
    for number, part in parts.items():
        assert cuts[number] <= part.box[mode][0] < part.box[mode][1] <= cuts[number + 1]
    twice = merge([block, *(part for part in parts.values() if part.count)])
    assert (twice.count, twice.rows) == (present.sum(), 2 * present.sum())
    np.testing.assert_array_equal(summed([twice], x.shape), 2 * x)


@quick
@given(blocks(), generators)
def test_coalesced_parts_are_the_same_entries(case, rng):
    block, x, _ = case
    parts = [part.entries() for _, part in block.split(0, np.arange(len(x) + 1))]
    [joined] = coalesced(part for part in parts if part.count)
    assert isinstance(joined, SparseBlock)
    np.testing.assert_array_equal(summed([joined], x.shape), x)
    table = rng.normal(size=x.shape)
    np.testing.assert_array_equal(joined.look_up(table), table[tuple(joined.entries().index)])


@quick
@given(blocks(), generators)
def test_stacking_keeps_the_sum(case, rng):
    block, x, _ = case
    mode, most = rng.integers(x.ndim), rng.integers(1, 2 * x.size)
    slices = [part for _, part in block.split(mode, np.arange(x.shape[mode] + 1))]
    stacks = list(stack_thin_blocks([*slices, block], {0: 10**4}, most))
    np.testing.assert_array_equal(summed(stacks, x.shape), 2 * x)


@quick
@given(generators)
def test_sort_keys_hold_past_63_bits(rng):
    index = rng.choice([0, 5, 2**30, 2**31 - 2], (4, 50)).astype(np.int32)
    np.testing.assert_array_equal(sort_keys(index).argsort(kind="stable"), np.lexsort(index[::-1]))


@quick
@given(generators, st.sampled_from([3, 300, 10**6]))
def test_the_largest_entries_do_not_depend_on_the_blocks(rng, levels):
    x = rng.integers(-levels, levels, (rng.integers(1, 60), 2000)).astype(float)
    total = Summary()
    for _, part in DenseBlock((0, 0), x).split(1, np.array([0, rng.integers(1, 2000), 2000])):
        total.add(Summary.of(part, part, largest=True, floor=total.bound))
    largest, bound = total.largest()
    assert bound == np.sort(np.abs(x), axis=None)[-LARGEST - 1]
    np.testing.assert_array_equal(summed([largest], x.shape), x * (np.abs(x) > bound))


@quick
@given(shapes, generators, st.sampled_from([0.05, 3.0]), st.booleans())
def test_wide_rows_are_split_and_merged_as_their_entries_are(shape, rng, density, ordered):
    wide, mode = rng.integers(len(shape), size=2)
    rows = 1 + int(density * np.prod(shape) / shape[wide])
    keys = np.array([rng.integers(0, n, rows) for m, n in enumerate(shape) if m != wide])
    keys = keys[:, np.lexsort(keys)] if ordered else keys
    metrics = rng.normal(size=(shape[wide], rows))
    metrics[rng.random(metrics.shape) < 0.4] = np.nan
    sums, counts = np.zeros(shape), np.zeros(shape, int)
    for metric, values in enumerate(metrics):
        cells = (*keys[:wide], metric, *keys[wide:])
        np.add.at(sums, cells, np.nan_to_num(values))
        np.add.at(counts, cells, ~np.isnan(values))

    cuts = np.unique([0, *rng.integers(0, shape[mode], 2), shape[mode]])
    parts = [part for block in pack_wide(keys, wide, metrics) for part in block.split(mode, cuts)]
    for number, part in parts:
        assert cuts[number] <= part.box[mode][0] < part.box[mode][1] <= cuts[number + 1]
    painted = densify([part for _, part in parts], tuple((0, n) for n in shape), outer=mode)
    np.testing.assert_allclose(painted.values, sums, atol=1e-12)
    np.testing.assert_array_equal(painted.weights, counts)
    merged = [merge([part]) for _, part in parts]
    np.testing.assert_allclose(summed(merged, shape), sums, atol=1e-12)
    assert sum(block.rows for block in merged) == counts.sum()


@pytest.mark.parametrize("overlapping", [False, True])
def test_threads_that_add_to_one_box_lose_nothing(overlapping):
    rng = np.random.default_rng(0)
    parts = [DenseBlock((50 * n, 0), rng.integers(9, size=(50, 2000)) * 1.0) for n in range(24)]
    if overlapping:
        parts += [part.moved([25, 0]) for part in parts[:-1]]
        parts += [part.entries(part.values > 7) for part in parts[:3]]
    expected = np.zeros((1200, 2000))
    counts = np.zeros(expected.shape, int)
    for entries in (part.entries() for part in parts):
        expected[tuple(entries.index)] += entries.values
        counts[tuple(entries.index)] += 1
    for _ in range(5):
        accumulator = DenseAccumulator(((0, 1200), (0, 2000)), outer=1)
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(accumulator.add, [parts[n] for n in rng.permutation(len(parts))]))
        total = accumulator.total()
        np.testing.assert_array_equal(total.values, expected)
        np.testing.assert_array_equal(total.weights, counts if overlapping else None)
