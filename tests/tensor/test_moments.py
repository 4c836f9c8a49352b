import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.moments import Moments, table_shape


@given(
    seed=st.integers(0, 99),
    modes=st.sets(st.integers(0, 2), max_size=2),
    cut_mode=st.integers(0, 2),
    density=st.sampled_from([0.3, 1.0]),
    as_entries=st.booleans(),
)
def test_moments_in_pieces_are_those_of_the_whole(seed, modes, cut_mode, density, as_entries):
    random = np.random.default_rng(seed)
    present = random.random((4, 5, 6)) < density
    x = np.where(present, random.normal(100, 3, present.shape), 0)
    whole = DenseBlock((0, 0, 0), x, None if present.all() else present)
    found = Moments.empty(table_shape(x.shape, modes))
    for _, block in whole.split(cut_mode, np.array([0, 1, 3, x.shape[cut_mode]])):
        if block.count:
            found.add_block(block.entries() if as_entries else block)

    over = {"axis": tuple({0, 1, 2} - modes), "keepdims": True, "where": present}
    counts = present.sum(**over)
    means = x.sum(**over) / np.maximum(counts, 1)
    np.testing.assert_array_equal(found.counts, counts)
    np.testing.assert_array_equal(found.high, x.max(initial=-np.inf, **over))
    np.testing.assert_allclose((found.low + found.above)[counts > 0], means[counts > 0])
    np.testing.assert_allclose(found.spread**2, np.square(x - means).sum(**over), atol=1e-9)
