"""From the first scan to a model: condition the problem, solve it and undo the conditioning."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.sample_size import empty_sample
from mach_spark.decomposition.tucker.methods import Solution, SolverInput, solve
from mach_spark.decomposition.tucker.one_scan import joined
from mach_spark.decomposition.tucker.plan import FitPlan
from mach_spark.decomposition.tucker.ranks import Ranks, check_model_memory
from mach_spark.decomposition.tucker.slices import SliceSample
from mach_spark.decomposition.tucker.start import Sample
from mach_spark.distributed.scan import ScanResult
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.solving import driver_threads
from mach_spark.ingest.source import TensorSource
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.norms import safe_scale
from mach_spark.tensor.summary import LARGEST


def solver_input(found: ScanResult, source: TensorSource, plan: FitPlan) -> SolverInput:
    tensor, summary, p = found.tensor, found.summary, plan.sampler.p
    if p == 1:
        return SolverInput(tensor.collect_if_small("the tensor"), None)
    if (origin := source.origin) is not None:
        drawn = tensor.collect_if_small("the sample", is_sample=True)
        full = replace(tensor, entries=origin.entries, norm=origin.norm)
        return SolverInput(full, Sample(drawn, p, origin.largest, origin.bound))

    if plan.scan_options.start is not None:
        mode, indices = plan.scan_options.start
        shape = (*tensor.shape[:mode], len(indices), *tensor.shape[mode + 1 :])
        blocks, count = summary.start, sum(block.count for block in summary.start)
        driver = tensor.engine.driver()
        drawn = Tensor(driver, driver.distribute(blocks), shape, count, 0, 0.0)
        return SolverInput(tensor.collect_if_small("the tensor"), SliceSample(drawn))

    assert found.sample is not None
    refined = plan.options.method == "refined"
    if not found.sample.entries and not (refined and tensor.entries <= LARGEST):
        raise empty_sample(p, tensor.entries)
    nothing = SparseBlock.empty(tensor.order)
    largest, bound = summary.largest() if plan.scan_options.largest else (nothing, math.inf)
    drawn = found.sample.collect_if_small("the sample", is_sample=True)
    if drawn is not found.sample:
        found.drawn.release()
    if refined and not plan.one_scan:
        tensor = tensor.collect_if_small("the tensor")
    checks = joined(summary.checks, nothing) if plan.sampler.check else None
    return SolverInput(tensor, Sample(drawn, p, largest, bound), checks)


def fit(data: SolverInput, plan: FitPlan) -> Solution:
    shape, scale = data.tensor.shape, safe_scale(data.tensor.norm)
    data = _scaled(data, scale)
    used = _used_indices(data, plan)
    for mode, indices in used.items():
        data = _compacted(data, mode, indices)
    with driver_threads(shape, plan.ranks.working if plan.ranks else shape):
        solution = solve(data, plan)
    core, factors = solution.model
    if used and plan.ranks is None:  # The search knew only the indices in use.
        check_model_memory(data.tensor.engine, shape, Ranks(core.shape))
    for mode, indices in used.items():
        compact, factors[mode] = factors[mode], np.zeros((shape[mode], core.shape[mode]))
        factors[mode][indices] = compact
    return replace(solution, model=Tucker(core / scale, factors))


def _changed(
    data: SolverInput,
    tensors: Callable[[Tensor], Tensor],
    blocks: Callable[[SparseBlock], SparseBlock],
) -> SolverInput:
    tensor, sample, checks = data.tensor, data.sample, data.checks
    sample = sample and replace(sample, drawn=tensors(sample.drawn))
    if isinstance(sample, Sample):
        sample = replace(sample, largest=blocks(sample.largest))
    return SolverInput(tensors(tensor), sample, None if checks is None else blocks(checks))


def _scaled(data: SolverInput, scale: float) -> SolverInput:
    scaled = _changed(data, lambda t: t.scaled(scale), lambda b: b.with_values(b.values * scale))
    if not isinstance(scaled.sample, Sample):
        return scaled
    return replace(scaled, sample=replace(scaled.sample, bound=scaled.sample.bound * scale))


def _used_indices(data: SolverInput, plan: FitPlan) -> dict[int, np.ndarray]:
    """For each mode that has far more indices than entries, those in use and a few to spare."""
    tensor = data.tensor
    modes = [mode for mode, length in enumerate(tensor.shape) if length > 2 * tensor.entries]
    if not modes or plan.one_scan or plan.masked:  # Those sample again, or fill empty slices.
        return {}

    def indices(block: Block) -> list[np.ndarray]:
        return [np.unique(column) for column in block.entries().index[modes]]

    found = zip(*tensor.blocks.map(indices).collect(), strict=True)
    spare = [np.arange(plan.ranks.working[mode] if plan.ranks else 0) for mode in modes]
    return {
        m: np.unique(np.concatenate([*f, s])) for m, f, s in zip(modes, found, spare, strict=True)
    }


def _compacted(data: SolverInput, mode: int, indices: np.ndarray) -> SolverInput:
    return _changed(
        data,
        lambda tensor: tensor.take(mode, indices).cache(spill=False),
        lambda block: next(block.take(mode, indices), block),
    )
