"""What a fit needs of the first scan, settled before any entry is read."""

import math
from dataclasses import dataclass, replace

from mach_spark import words
from mach_spark.decomposition.gaps.rows import check_rows_memory
from mach_spark.decomposition.sample_size import choose_p, guessed_ranks
from mach_spark.decomposition.tucker.one_scan import HELD_ENTRIES
from mach_spark.decomposition.tucker.ranks import (
    Ranks,
    check_model_memory,
    check_ranks,
    oversampled,
)
from mach_spark.decomposition.tucker.slices import choose_slices, has_short_modes
from mach_spark.distributed.scan import ScanOptions
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.errors import InputError
from mach_spark.ingest.source import TensorSource
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.geometry import FLOAT, is_dense
from mach_spark.tensor.sampling import HashSampler

DEFAULT_SCANS = 10
_SMALL_CELLS = 1 << 23  # A mostly full tensor of this size is cheaper to solve than to sample.


@dataclass(frozen=True)
class FitPlan:
    options: FitOptions
    ranks: Ranks | None  # None with --max-error
    sampler: HashSampler
    one_scan: bool  # whether the sample is all that the fit will see
    scan_options: ScanOptions

    @property
    def masked(self) -> bool:
        return self.options.missing == "ignore"

    def has_gaps(self, tensor: Tensor) -> bool:
        return self.masked and tensor.entries < math.prod(tensor.shape)


def make_plan(engine: Engine, source: TensorSource, options: FitOptions) -> FitPlan:
    shape, entries, refined = source.layout.shape, source.cells, options.method == "refined"
    ranks = None if options.ranks is None else check_ranks(options.ranks, source.layout)
    working = ranks.working if ranks else guessed_ranks(shape)
    start, scans = None, options.max_scans or DEFAULT_SCANS
    # Unless the user has set the sample's size, a mostly full tensor has better starts than MACH's.
    free = refined and options.p is None and is_dense(entries, cells := math.prod(shape))
    if source.origin is not None:
        sampler, one_scan = _stored_sampler(source, options), source.origin.sampler.p < 1
    elif free and scans > 1 and cells <= _SMALL_CELLS and has_short_modes(shape):
        log.info("route: no sample, as the tensor is small enough to keep and solve whole")
        sampler, one_scan = HashSampler(1.0, options.seed), False
    elif free and scans > 2 and (start := choose_slices(shape, working, options.seed)):
        count = len(start[1])
        log.info("route: the sample is %d whole slices, as the tensor is mostly full", count)
        sampler, one_scan = HashSampler(float(f"{count / max(shape):.2g}"), options.seed), False
    else:
        start_only = refined and options.max_scans != 1
        sampler = HashSampler(
            choose_p(engine, options.p, shape, working, entries, start_only), options.seed
        )
        one_scan = options.max_scans == 1 and sampler.p < 1

    if one_scan and options.penalty != "auto":
        raise InputError("`--penalty` needs the full data and more than one scan")
    passes = refined and sampler.p < 1 and not one_scan
    if ranks is None:
        engine.budget.check_memory(
            3 * FLOAT * sum(shape),
            f"even the smallest model of shape {words.dims(shape)}",
            "check `--shape` and the indices",
        )
    else:
        # Slices without entries are left out of the work, though not out of the factors.
        used = tuple(max(min(n, entries), rank) for n, rank in zip(shape, working, strict=True))
        check_model_memory(engine, shape, ranks)
        check_model_memory(
            engine, used, ranks, oversampled(used, working, entries) if passes else None
        )
        if options.missing == "ignore":
            check_rows_memory(engine, shape, working)

    if sampler.p == 1 or source.origin is not None:
        return FitPlan(options, ranks, sampler, one_scan, ScanOptions(keep="all"))
    if one_scan and not refined:
        sampler = replace(sampler, check=min(1.0, HELD_ENTRIES / entries))
    keep = "nothing" if not passes else "all" if options.missing == "ignore" else "memory"
    if start is not None:
        return FitPlan(options, ranks, sampler, one_scan, ScanOptions(start=start, keep=keep))
    scan_options = ScanOptions(sampler, largest=refined or one_scan, keep=keep, last=one_scan)
    return FitPlan(options, ranks, sampler, one_scan, scan_options)


def _stored_sampler(source: TensorSource, options: FitOptions) -> HashSampler:
    assert source.origin is not None
    sampler = source.origin.sampler
    if options.p not in (None, "auto", sampler.p):
        raise InputError(f"{source.place} is a sample drawn with p = {sampler.p:g}; leave out `-p`")
    if options.max_error is not None and sampler.p < 1:
        raise InputError(f"`--max-error` needs the full data, and {source.place} is a sample")
    return sampler
