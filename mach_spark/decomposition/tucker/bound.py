"""Theorem 1 of the MACH paper (Tsourakakis, SDM 2010): a bound on MACH-HOSVD's error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mach_spark.decomposition.sample_size import empty_sample
from mach_spark.decomposition.tucker.hosvd import hosvd
from mach_spark.distributed.matrix import upright_unfolding
from mach_spark.distributed.projection import core_of
from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.norms import energy
from mach_spark.tensor.sampling import HashSampler

_SHORTEST_MODE = 76


@dataclass(frozen=True)
class Bound:
    """`t` and `error` are Frobenius norms in the units of the decomposed tensor."""

    holds: bool
    failures: list[str]  # the conditions that are not met
    p: float
    smallest_p: float
    probability: float
    t: float
    error: float  # of MACH-HOSVD with this p and seed


def theorem_one(
    tensor: Tensor, ranks: Sequence[int], sampler: HashSampler, scale: float = 1.0
) -> Bound:
    """`tensor` is the data times `scale`."""
    found = scan(tensor.engine, tensor.blocks, tensor.shape, ScanOptions(sampler, largest=True))
    full, sample, top = found.tensor, found.sample, found.summary.candidates
    assert sample is not None
    assert top is not None
    if not sample.entries:
        raise empty_sample(sampler.p, full.entries)
    sample, b = sample.collect_if_small("the sample", is_sample=True), float(abs(top.values).max())
    cells = math.prod(full.shape)
    widths = [cells // length for length in full.shape]
    tails = [_head_and_tail(sample, mode, rank)[1] for mode, rank in enumerate(ranks)]
    bounds = []
    for mode, (rank, width) in enumerate(zip(ranks, widths, strict=True)):
        (head, tail), spread = _head_and_tail(full, mode, rank), rank * width / sampler.p
        noise = 4 * b * math.sqrt(spread) + 4 * math.sqrt(b * head) * spread**0.25
        bounds.append(tail + noise + sum(tails) - tails[mode])

    core, factors = hosvd(sample, ranks)
    exact = core_of(full, factors)
    error = math.sqrt(max(0.0, full.norm**2 - energy(exact)) + energy(exact - core))
    smallest_p = max((8 * math.log(width)) ** 4 / width for width in widths)
    failures = _failures(full.shape, sampler.p, smallest_p)
    probability = math.prod(1 - math.exp(-19 * math.log(width)) for width in widths)
    return Bound(
        not failures,
        failures,
        sampler.p,
        smallest_p,
        probability,
        min(bounds) / scale,
        error / scale,
    )


def _head_and_tail(tensor: Tensor, mode: int, rank: int) -> tuple[float, float]:
    """The norms of the unfolding's best approximation of this rank, and of what that leaves."""
    head = energy(upright_unfolding(tensor, mode)[0].right_singular(rank)[0])
    return math.sqrt(head), math.sqrt(max(0.0, tensor.norm**2 - head))


def _failures(shape: tuple[int, ...], p: float, smallest_p: float) -> list[str]:
    failures = []
    if min(shape) < _SHORTEST_MODE:
        failures.append(f"every mode needs {_SHORTEST_MODE} indices, and one has {min(shape)}")
    if max(shape) ** 2 > math.prod(shape):
        failures.append(f"the mode of {max(shape):,} is longer than the product of the others")
    if p < smallest_p:
        beyond = ", which no sample can have" * (smallest_p > 1)
        failures.append(f"p is {p:g}, and would have to be {smallest_p:.3g} or more{beyond}")
    return failures
