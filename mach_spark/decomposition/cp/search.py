"""A start for CP of a large sparse tensor, found on the heavy part of its sample."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.compressed import Problem
from mach_spark.decomposition.core_starts import random_factors
from mach_spark.decomposition.cp.als import als_sweep, products_with
from mach_spark.decomposition.cp.renewal import POWER_SWEEPS, pruned, residual_components
from mach_spark.decomposition.cp.sample import draw_by_size, heavy_part
from mach_spark.decomposition.descent import Arrays, Descent, is_small
from mach_spark.decomposition.tucker.start import Sample
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import thread_pools
from mach_spark.engine.progress import log, step
from mach_spark.models.cp_form import Kruskal, normalized
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.blocks import SparseBlock, concatenate
from mach_spark.tensor.geometry import is_dense
from mach_spark.tensor.sampling import SizeSampler

LEAST_ENTRIES = 1_000_000  # With fewer, exact sweeps cost too little to be worth sparing.
_LEAST_HEAVY_SHARE = 1 / 3  # of the sample's entries; with less, noise misleads the search
_POOL_ENTRIES = 1 << 15  # from which candidates start

_ROUNDS = 12
_IDLE_ROUNDS = 2  # in a row without a gain, after which the search ends
_SWEEPS = 4  # in each round, before pruning and again after it
_TOLERANCE = 1e-3
_PATIENCE = 2


@dataclass(frozen=True)
class SampledStart:
    factors: Arrays
    sample: Tensor
    unit: float  # Divided by this, the sample is an estimate of what the solvers see of the data.


def may_pay(problem: Problem) -> bool:
    """Whether to draw a sample by size. The other cases start from a Tucker compression."""
    tensor = problem.tensor
    options = problem.options
    large = tensor.entries >= LEAST_ENTRIES
    sparse = not is_dense(tensor.entries, math.prod(tensor.shape))
    # Reading and drawing take a scan each. A pattern in light slices then needs two sweeps, a
    # search of the residual and one more sweep.
    enough_scans = (options.max_scans or math.inf) >= 2 + 4 * tensor.order
    return large and sparse and tensor.order > 2 and enough_scans and options.p is None


def start_on_sample(problem: Problem, uniform: Sample, rank: int) -> SampledStart | None:
    """Draw a sample in one scan and search it. Return None if too little of it is heavy."""
    tensor = problem.tensor
    with step("sampling by size"):
        sample = draw_by_size(tensor, uniform.drawn, uniform.p, problem.options.seed)
        part, indices = heavy_part(sample.tensor)
    heavy = f"{part.entries:,} of {sample.tensor.entries:,} sampled entries lie in heavy slices"
    if part.entries <= _LEAST_HEAVY_SHARE * sample.tensor.entries:
        log.info("route: the start comes from a Tucker compression, as only %s", heavy)
        part.blocks.release()
        sample.tensor.blocks.release()
        return None
    log.info("route: the start comes from a sample by size, as %s", heavy)
    # BLAS threads would spin on the cores that the tasks need.
    with step("searching the sample"), thread_pools().limit(limits=1):
        found = _search(part, rank, problem.modes, problem.options)
    part.blocks.release()
    factors = [np.zeros((length, rank)) for length in tensor.shape]
    for factor, heavy_rows, rows in zip(factors, indices, found, strict=True):
        factor[heavy_rows] = rows
    factors[problem.modes[0]] *= part.norm * (sample.threshold / problem.unit)
    return SampledStart(factors, sample.tensor, problem.unit / sample.threshold)


def _search(part: Tensor, rank: int, modes: list[int], options: FitOptions) -> Arrays:
    """Return the factors of a CP model of `part`, divided by its norm.

    The model begins as zero. Each round adds components that the residual holds, lets them compete
    with the others for a few sweeps, and prunes the model back to its rank.
    """
    rng = np.random.default_rng(options.seed)
    products = products_with(part, part.norm)
    sweep = als_sweep(products, modes, options.non_negative)

    def improved(model: Kruskal) -> tuple[Kruskal, float]:
        start = model.weighted(modes[0])
        descent = Descent(sweep, start, options.non_negative, _TOLERANCE, _PATIENCE)
        descent.run(_SWEEPS)
        return normalized(descent.best, modes[0]), descent.error

    pool = _pool(part, options.seed)
    best = Kruskal(np.zeros(rank), random_factors(rng, part.shape, (rank,) * part.order))
    least_error = 1.0
    idle = 0
    for _ in range(_ROUNDS):
        starts = _at_missed_entries(pool, best, rng)
        found = residual_components(
            best, starts, [products] * POWER_SWEEPS, modes, options.non_negative
        )
        grown, _ = improved(best.plus(found))
        model, error = improved(pruned(grown, rank))
        if is_small(least_error - error, least_error, _TOLERANCE):
            idle += 1
        else:
            best = model
            least_error = error
            idle = 0
        log.debug("the model holds %.5f of the energy in the heavy slices", 1 - least_error)
        if idle == _IDLE_ROUNDS:
            break
    return best.weighted(modes[0])


def _pool(part: Tensor, seed: int) -> SparseBlock:
    """Some entries of a sample, with all the large ones, in the order of their coordinates."""
    sampler = SizeSampler(part.entries / _POOL_ENTRIES, seed ^ 1)  # independent of the sample
    kept = part.blocks.map(lambda block: block.entries(sampler.keeps(block.entries())))
    pool = concatenate(kept.collect())
    return pool.with_values(pool.values / part.norm).at(np.lexsort(pool.index))


def _at_missed_entries(pool: SparseBlock, model: Kruskal, rng: np.random.Generator) -> Arrays:
    """Components of one entry each, drawn in proportion to the model's squared error there."""
    rank = len(model.weights)
    errors = np.square(pool.values - model.predict(pool))
    totals = np.cumsum(errors)
    drawn = np.searchsorted(totals, rng.random(rank) * totals[-1])
    columns = [np.zeros(factor.shape) for factor in model.factors]
    for column, index in zip(columns, pool.index, strict=True):
        column[index[drawn], np.arange(rank)] = 1.0
    return columns
