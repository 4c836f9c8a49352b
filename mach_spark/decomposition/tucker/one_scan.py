"""The best model that a sample supports, chosen on entries held out of it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.gaps.rows import check_rows_memory
from mach_spark.decomposition.tucker import completion
from mach_spark.decomposition.tucker.estimate import Holdout
from mach_spark.decomposition.tucker.hooi import iterate
from mach_spark.decomposition.tucker.start import Sample, debiased_bases
from mach_spark.distributed.projection import core_of, projector_of
from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor.blocks import BLOCK_ENTRIES, Block, DenseBlock, SparseBlock, concatenate
from mach_spark.tensor.geometry import Box, is_dense
from mach_spark.tensor.merge import cut_boxes, merge, settle
from mach_spark.tensor.norms import energy
from mach_spark.tensor.sampling import HashSampler

HELD_ENTRIES = 100_000
_HELD_SHARE = 0.1
_SWEEPS = 30
_PATIENCE = 2
_NOTICEABLE = 2e-3  # of the squared error


class Split:
    """A sample in two parts. With the same seed, a sampler of smaller p picks the held-out one."""

    def __init__(self, sample: Sample, seed: int, entries: int, norm: float, masked: bool) -> None:
        share = min(_HELD_SHARE, HELD_ENTRIES / max(1, sample.drawn.entries))
        self.sampler, self.held_sampler = (
            HashSampler(sample.p, seed),
            HashSampler(sample.p * share, seed),
        )
        p, held_sampler = sample.p, self.held_sampler
        rest = sample.drawn.where(lambda block: ~held_sampler.keeps(block))
        self.train = replace(sample, drawn=counted(rest.scaled(1 / (1 - share))), p=p * (1 - share))
        held = sample.ordinary.where(held_sampler.keeps).scaled(p).blocks.collect()
        known = self.train.with_largest(self.train.ordinary.scaled(self.train.p))
        self.holdout = Holdout(known, joined(held, sample.largest), entries, norm, masked)


def joined(blocks: Sequence[Block], like: SparseBlock) -> SparseBlock:
    return concatenate([like.at(slice(0, 0)), *blocks])


def counted(tensor: Tensor) -> Tensor:
    """The tensor kept for many scans, with exact totals."""
    return scan(tensor.engine, tensor.blocks.cache(), tensor.shape, ScanOptions()).tensor


def best_model(split: Split, ranks: Sequence[int]) -> Tucker:
    train, holdout = split.train, split.holdout
    whole = counted(train.with_largest(train.ordinary))
    bases = debiased_bases(train, ranks)
    spectral = Tucker(core_of(whole, bases), bases)
    cells = math.prod(whole.shape)
    if holdout.masked:
        observed = train.drawn.scaled(train.p)
        start = Tucker(spectral.core * (cells / holdout.entries), bases)
        return min(_completions(observed, start, holdout), key=lambda pair: pair[0])[1]

    found = [_shrunk(spectral, holdout)]
    if is_dense(holdout.entries, cells):
        found += _completions(_sampled_cells(split), spectral, holdout)
    else:
        found.append(_shrunk(iterate(projector_of(whole), bases, whole.norm, 1e-3)[0], holdout))
    return _shrunk(min(found, key=lambda pair: pair[0])[1], holdout)[1]


def _completions(
    observed: Tensor, start: Tucker, holdout: Holdout
) -> Iterator[tuple[float, Tucker]]:
    """Models fitted to the sampled cells, with their errors, until those stop falling."""
    if not observed.norm:
        yield holdout.squared_error(start)[0], start
        return
    check_rows_memory(observed.engine, observed.shape, start.core.shape)
    least, idle = math.inf, 0
    for model in itertools.islice(completion.sweeps(observed, start), _SWEEPS):
        error = holdout.squared_error(model)[0]
        yield error, model
        idle = 0 if error < least * (1 - _NOTICEABLE) else idle + 1
        least = min(least, error)
        if idle == _PATIENCE:
            return


def _shrunk(model: Tucker, holdout: Holdout) -> tuple[float, Tucker]:
    """The multiple of the model that is nearest to the data, and its squared error."""
    size, total = energy(model.core), holdout.norm**2
    inner = (total + size - holdout.squared_error(model)[0]) / 2
    factor = min(1.0, max(0.01, inner / (size or 1.0)))
    return total - 2 * factor * inner + factor**2 * size, Tucker(model.core * factor, model.factors)


def _sampled_cells(split: Split) -> Tensor:
    """The training entries, and a zero in each absent cell that the sampler picked too."""
    observed = split.train.drawn.scaled(split.train.p)
    shape, sampler, held_sampler = observed.shape, split.sampler, split.held_sampler
    if split.holdout.entries == math.prod(shape):
        return observed.cache()

    def zeros(box: Box) -> SparseBlock:
        origin, lengths = zip(*((start, stop - start) for start, stop in box), strict=True)
        cells = DenseBlock(origin, np.zeros(lengths))
        return cells.entries(sampler.keeps(cells) & ~held_sampler.keeps(cells))

    boxes = cut_boxes(shape, BLOCK_ENTRIES, np.argsort(shape)[::-1].tolist())
    drawn = observed.engine.distribute(boxes).map(zeros).filter(lambda b: b.count > 0)
    both = replace(observed, blocks=observed.blocks.union(drawn), entries=5 * observed.entries)  # type: ignore[arg-type]
    merged = both.regrouped(both.longest).blocks.map(lambda t: settle(merge(t[1]), mean=False))
    return counted(replace(observed, blocks=merged))
