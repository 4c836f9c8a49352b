"""The sample of a sparse tensor on which a CP fit looks for its components.

Entries are kept with a probability in proportion to their size, and divided by it. A slice with
few sampled entries is fitted to their noise, so the search sees only the heavy slices.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.sampling import SizeSampler
from mach_spark.tensor.stacking import coalesced

_LEVELS_PER_OCTAVE = 4  # of the histogram of sizes
_OCTAVES = 64  # on either side of the tensor's norm
_HEAVY_ENTRIES = 16  # A heavy slice has the energy of so many sampled entries of the least size.


@dataclass(frozen=True)
class SizeSample:
    """A sample in units of its threshold, so that no value is smaller than 1 in size."""

    tensor: Tensor
    threshold: float


def draw_by_size(tensor: Tensor, uniform: Tensor, p: float, seed: int) -> SizeSample:
    """Draw about the share p of the entries, in one scan.

    `uniform` is MACH's sample with the same p. It shows how the sizes are distributed.
    """
    threshold = p * _threshold(uniform, p, tensor.norm)
    sampler = SizeSampler(threshold, seed)
    blocks = tensor.blocks.map(sampler.draw).map_runs(coalesced).cache()
    drawn = replace(tensor, blocks=blocks).counted()
    sample = drawn.collect_if_small("the sample by size", is_sample=True)
    if sample is not drawn:
        blocks.release()
    return SizeSample(sample, threshold)


def heavy_part(sample: Tensor) -> tuple[Tensor, list[np.ndarray]]:
    """Return the part of a sample that lies in heavy slices of every mode, and their indices."""
    energies = sample.slice_energies(range(sample.order)).values()
    masks = [slices >= _HEAVY_ENTRIES for slices in energies]
    indices = [np.flatnonzero(mask) for mask in masks]
    places = [np.where(mask, np.cumsum(mask) - 1, -1).astype(INDEX) for mask in masks]
    blocks = sample.blocks.map(lambda block: _renumbered(block.entries(), places)).cache()
    part = replace(sample, blocks=blocks, shape=tuple(map(len, indices)), probe=None)
    return part.counted(), indices


def _threshold(tensor: Tensor, share: float, norm: float) -> float:
    """The least size t for which min(1, |x| / t) averages `share` or less over non-zero entries.

    It comes from a histogram of the sizes, whose counts are the same in any order of the entries.
    """
    lowest = round(math.log2(norm)) - _OCTAVES
    levels = lowest + np.arange(2 * _OCTAVES * _LEVELS_PER_OCTAVE) / _LEVELS_PER_OCTAVE

    def add(counts: np.ndarray, block: Block) -> None:
        octaves = np.log2(np.abs(block.values[block.values != 0])) - lowest
        bins = np.rint(_LEVELS_PER_OCTAVE * octaves).clip(0, len(counts) - 1)
        counts += np.bincount(bins.astype(int), minlength=len(counts))

    counts = tensor.total(levels.shape, add)
    kept = np.exp2(np.minimum(levels - levels[:, None], 0)) @ counts
    return float(np.exp2(levels[np.argmax(kept <= share * counts.sum())]))


def _renumbered(block: SparseBlock, places: list[np.ndarray]) -> Block:
    """Give each index its place, and leave out the entries that have a place of -1."""
    index = np.stack([table[column] for table, column in zip(places, block.index, strict=True)])
    return SparseBlock(index, block.values).entries(index.min(axis=0) >= 0)
