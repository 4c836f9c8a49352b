"""Random blocks, with the dense arrays that they stand for."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from mach_spark.tensor.blocks import DenseBlock, SparseBlock
from mach_spark.tensor.geometry import INDEX

quick = settings(max_examples=60)
shapes = st.lists(st.integers(1, 6), min_size=2, max_size=5).map(tuple)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@st.composite
def blocks(draw):
    """A block somewhere in a tensor, the tensor's values, and which of its cells are present."""
    lengths, rng = draw(shapes), draw(generators)
    origin = tuple(rng.integers(0, 3, len(lengths)).tolist())
    present = rng.random(lengths) < draw(st.sampled_from([0.1, 0.6, 1.0]))
    present.flat[0] = True
    order = rng.permutation(len(lengths))  # of the modes in memory
    values = np.transpose(
        (rng.normal(size=lengths) * present).transpose(order).copy(), order.argsort()
    )
    block = DenseBlock(origin, values, None if present.all() else present)
    if draw(st.booleans()):
        index = np.argwhere(present)
        index = rng.permutation(index) if draw(st.booleans()) else index
        block = SparseBlock((index + origin).T.astype(INDEX), values[tuple(index.T)])
    padding = [(start, 1) for start in origin]
    return block, np.pad(values, padding), np.pad(present, padding)


def summed(blocks, shape):
    total = np.zeros(shape)
    for entries in (block.entries() for block in blocks):
        np.add.at(total, tuple(entries.index), entries.values)
    return total


@st.composite
def masked_series(draw):
    """Single-precision (steps, series) values that are NaN outside a mask, and the mask."""
    random = np.random.default_rng(draw(st.integers(0, 99)))
    # The widest takes a kernel through its vector loop and through the remainder.
    shape = draw(st.sampled_from([1, 7, 40])), draw(st.sampled_from([1, 5, 83]))
    mask = random.random(shape) < draw(st.sampled_from([0.1, 0.7, 1.0]))
    return np.where(mask, random.normal(0, 2, shape), np.nan).astype(np.float32), mask
