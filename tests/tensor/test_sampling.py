import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.sampling import HashSampler, SizeSampler
from tests.tensor.strategies import blocks, generators, quick, summed

SEEDS = st.integers(0, 2**31 - 1)


def assert_same_entries(found, expected):
    np.testing.assert_array_equal(found.entries().index, expected.index)
    np.testing.assert_array_equal(found.values, expected.values)


@quick
@given(blocks(), SEEDS)
def test_the_coin_depends_on_coordinates_alone(case, seed):
    block, x, _ = case
    sampler = HashSampler(0.5, seed, check=0.3)
    kept = sampler.keeps(DenseBlock((0,) * x.ndim, x))
    np.testing.assert_array_equal(summed([sampler.draw(block)[0]], x.shape), 2 * x * kept)


@quick
@given(generators, SEEDS, st.sampled_from([1e-20, 0.01, 0.4, 1.0]), st.sampled_from([0, 0.1, 1]))
def test_a_dense_block_draws_what_the_list_of_its_entries_draws(rng, seed, p, check):
    x = rng.normal(size=(*rng.integers(1, 4, rng.integers(1, 3)), rng.integers(1, 1200)))
    origin = tuple(rng.choice([0, 65_000, 2**31 - 2000], x.ndim).tolist())
    present = rng.random(x.shape) < 0.8
    block = DenseBlock(origin, x * present, present) if seed % 2 else DenseBlock(origin, x)
    sampler = HashSampler(p, seed, check)
    with mock.patch("mach_spark.tensor.sampling._room", lambda expected: int(expected) + 1):
        drawn = sampler.draw(block)  # with too little room about half the time
    for found, expected in zip(drawn, sampler.draw(block.entries()), strict=True):
        assert_same_entries(found, expected)


@pytest.mark.parametrize("value", [0.0, 0.5, -3.0, 10.0, -25.0])
def test_entries_of_one_size_are_drawn_as_mach_draws_them(value):
    block = DenseBlock((0, 0), np.full((50, 60), value))
    p = min(1.0, abs(value) / 10)
    kept = HashSampler(p, 7).keeps(block)
    drawn = SizeSampler(10.0, 7).draw(block)
    np.testing.assert_array_equal(drawn.index, np.nonzero(kept))
    np.testing.assert_allclose(10 * p * drawn.values, value)


def test_a_hash_next_to_the_limit_falls_on_its_own_side():
    block = DenseBlock((3, 5), np.ones((2, 20)))
    tops = HashSampler(1.0, 7).tops(block.entries())
    for top, step in itertools.product(tops.tolist(), (0, 1)):
        sampler = HashSampler((top + step) / 2**53, 7)
        np.testing.assert_array_equal(sampler.keeps(block).ravel(), tops < top + step)


def test_the_coin_is_fair_in_every_slice_and_seeds_are_independent():
    block = DenseBlock((0, 0, 0), np.ones((100, 100, 100)))
    first, second = (HashSampler(0.1, seed).keeps(block) for seed in (0, 1))
    for over in itertools.combinations(range(3), 2):
        np.testing.assert_allclose(first.mean(axis=over), 0.1, atol=5 * 0.003)
    assert (first & second).mean() == pytest.approx(0.01, abs=5e-4)


def test_marked_entries_are_independent_of_the_sample():
    block, sampler = (
        DenseBlock((0, 0, 0), np.ones((100, 100, 100))),
        HashSampler(0.25, 0, check=0.04),
    )
    sample, marks = sampler.draw(block)
    kept, marked = (summed([own], block.values.shape) > 0 for own in (sample, marks))
    assert marked[kept].mean() == pytest.approx(0.04, abs=2e-3)
    assert marked[~kept].mean() == pytest.approx(0.04, abs=2e-3)
    np.testing.assert_array_equal(sampler.widened.keeps(block), kept | marked)
    assert sample.nbytes == 20 * sample.count
