"""Each method, from a scanned tensor and its sample to a model with its accuracy."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.gaps.rows import check_rows_memory
from mach_spark.decomposition.tucker import search
from mach_spark.decomposition.tucker.estimate import Holdout
from mach_spark.decomposition.tucker.hooi import SLACK, hooi, iterate
from mach_spark.decomposition.tucker.hosvd import hosvd, hosvd_factors
from mach_spark.decomposition.tucker.one_scan import Split, best_model
from mach_spark.decomposition.tucker.plan import DEFAULT_SCANS, FitPlan
from mach_spark.decomposition.tucker.ranks import Ranks, check_model_memory, oversampled
from mach_spark.decomposition.tucker.refine import refine
from mach_spark.decomposition.tucker.slices import SliceSample, bases_of_slices, basis_by_scan
from mach_spark.decomposition.tucker.start import Sample, debiased_bases
from mach_spark.distributed.projection import core_of, projector_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.progress import step
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import SparseBlock
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.norms import accuracy_of, energy


@dataclass(frozen=True)
class SolverInput:
    """What the first scan left. Of a stored sample's `tensor`, only the totals are real."""

    tensor: Tensor
    sample: Sample | SliceSample | None  # None with p = 1
    checks: SparseBlock | None = None  # entries drawn independently of the sample


@dataclass(frozen=True)
class Solution:
    model: Tucker
    accuracy: float
    scans: int = 1
    converged: bool = True
    interval: tuple[float, float] | None = None
    projected: float | None = None  # the accuracy of the same factors with an exact core
    penalty: float | None = None  # of a fit with gaps


def solve(data: SolverInput, plan: FitPlan) -> Solution:
    if plan.ranks is None:
        return _to_error(data, plan)
    if plan.one_scan:
        return _from_sample(data, plan, plan.ranks)
    return _at_ranks(data, plan, plan.ranks, plan.options.max_scans or DEFAULT_SCANS)


def _at_ranks(
    data: SolverInput, plan: FitPlan, ranks: Ranks, scans: int, warm: Tucker | None = None
) -> Solution:
    tensor, sample = data.tensor, data.sample
    if plan.has_gaps(tensor):
        return _present(tensor, plan, ranks.working, warm)
    if sample is None:
        with step("solving on all entries"):
            model, converged = _published(tensor, plan, ranks)
        return Solution(model, accuracy_of(energy(model.core), tensor.norm**2), 1, converged)
    if plan.options.method == "refined":
        return _refined(tensor, sample, ranks.working, scans, warm, plan.options.max_error)
    model, converged = _mach(sample.drawn, plan, ranks)
    with step("measuring the accuracy on all entries"):
        exact = core_of(tensor, model.factors)
    accuracy = accuracy_of(energy(exact) - energy(exact - model.core), tensor.norm**2)
    return Solution(model, accuracy, 2, converged, None, accuracy_of(energy(exact), tensor.norm**2))


def _refined(
    tensor: Tensor,
    sample: Sample | SliceSample,
    ranks: Shape,
    scans: int,
    warm: Tucker | None,
    max_error: float | None,
) -> Solution:
    widths, mode = oversampled(tensor.shape, ranks, tensor.entries), tensor.longest
    if isinstance(sample, SliceSample):
        with step("finding a start in the sample"):
            bases = _warmed(bases_of_slices(sample, tensor.shape, widths), warm)
        # With one scan left, the exact pass gives a model from the other bases alone.
        if settled := scans > 2:
            with step("projecting on the start"):
                bases[mode] = basis_by_scan(tensor, bases, mode, ranks[mode])
    else:
        # A sparse tensor's sample misses most indices of the longest mode. One exact projection
        # finds them for a third of the work of a pass.
        sparse = not is_dense(tensor.entries, math.prod(tensor.shape))
        settled = sparse and scans > 3 and warm is None
        with step("finding a start in the sample"):
            bases = _warmed(debiased_bases(sample, widths, tensor if settled else None), warm)
    used = 1 + settled
    refined = refine(tensor, bases, ranks, scans - used, settled=settled, max_error=max_error)
    accuracy = accuracy_of(energy(refined.model.core), tensor.norm**2)
    return Solution(refined.model, accuracy, used + refined.passes, refined.converged)


def _warmed(bases: list[np.ndarray], warm: Tucker | None) -> list[np.ndarray]:
    """Bases of the same widths that begin with an earlier model's factors."""
    if warm is None:
        return bases
    pairs = zip(warm.factors, bases, strict=True)
    return [np.linalg.qr(np.hstack(pair))[0][:, : pair[1].shape[1]] for pair in pairs]


def _present(tensor: Tensor, plan: FitPlan, ranks: Shape, warm: Tucker | None) -> Solution:
    from mach_spark.decomposition.gaps.tucker_to_error import fit_at_ranks

    found = fit_at_ranks(tensor, plan.options, ranks, warm)
    return Solution(found.model, 1 - found.error, 1, found.converged, penalty=found.penalty)


def _published(tensor: Tensor, plan: FitPlan, ranks: Ranks) -> tuple[Tucker, bool]:
    if plan.options.method == "hosvd":
        return hosvd(tensor, ranks.working, ranks.uncompressed), True
    if plan.options.method == "refined" and plan.options.p is None:
        return _whole(tensor, ranks.working)
    return hooi(tensor, ranks.working, ranks.uncompressed)


def _whole(tensor: Tensor, ranks: Shape) -> tuple[Tucker, bool]:
    """Exact HOOI, from a start that spares the longest mode's costly Gram matrix."""
    widths = oversampled(tensor.shape, ranks, tensor.entries)
    full = [mode for mode, width in enumerate(widths) if width == tensor.shape[mode]]
    bases = hosvd_factors(tensor, widths, full, skip=tensor.longest)
    start = refine(tensor, bases, ranks, 1).model.factors
    return iterate(projector_of(tensor), start, tensor.norm, slack=SLACK)


def _mach(drawn: Tensor, plan: FitPlan, ranks: Ranks) -> tuple[Tucker, bool]:
    if not drawn.norm:
        factors = [
            dense.orthonormal(np.zeros((n, 0)), r)
            for n, r in zip(drawn.shape, ranks.working, strict=True)
        ]
        return Tucker(np.zeros(ranks.working), factors), True
    with step("solving on the sample"):
        return _published(drawn, plan, ranks)


def _from_sample(data: SolverInput, plan: FitPlan, ranks: Ranks) -> Solution:
    tensor, sample = data.tensor, data.sample
    assert isinstance(sample, Sample)
    totals, converged = (tensor.entries, tensor.norm, plan.masked), True
    if plan.options.method == "refined":
        with step("fitting the sample"):
            split = Split(sample, plan.sampler.seed, *totals)
            model = best_model(split, ranks.working)
        estimate = split.holdout.estimate(model)
    elif data.checks is not None:
        model, converged = _mach(sample.drawn, plan, ranks)
        known = Tensor.of(tensor.engine.driver(), sample.largest, tensor.shape)
        held = data.checks.entries(np.abs(data.checks.values) <= sample.bound)
        estimate = Holdout(known, held, *totals).estimate(model)
    else:
        # The published methods use the whole sample, so a second fit stands in for the estimate.
        model, converged = _mach(sample.drawn, plan, ranks)
        split = Split(sample, plan.sampler.seed, *totals)
        estimate = split.holdout.estimate(_mach(split.train.drawn, plan, ranks)[0])
    return Solution(model, estimate.accuracy, 1, converged, estimate.interval)


def _to_error(data: SolverInput, plan: FitPlan) -> Solution:
    tensor, max_error, limit = data.tensor, plan.options.max_error, plan.options.max_scans
    assert max_error is not None
    gappy = plan.has_gaps(tensor)
    attempts: list[Solution] = []

    def scans() -> int:
        return 1 + sum(attempt.scans - 1 for attempt in attempts)

    def attempt(ranks: Shape) -> tuple[Tucker, float] | None:
        left = DEFAULT_SCANS if limit is None else limit - scans() + 1
        if left < 2 and data.sample is not None:
            return None
        widths = oversampled(tensor.shape, ranks, tensor.entries)
        check_model_memory(tensor.engine, tensor.shape, Ranks(ranks), widths)
        if gappy:
            check_rows_memory(tensor.engine, tensor.shape, ranks)
        warm = attempts[-1].model if attempts else None
        attempts.append(_at_ranks(data, plan, Ranks(ranks), left, warm))
        return attempts[-1].model, 1 - attempts[-1].accuracy

    def refit(start: Tucker) -> tuple[Tucker, float]:
        from mach_spark.decomposition.gaps.tucker_to_error import fit_from

        found = fit_from(tensor, plan.options, start, attempts[-1].penalty or 0.0)
        return found.model, found.error

    model, error = search.grow(attempt, tensor.shape, max_error, tensor.entries)
    if error <= max_error and gappy:
        model, error = search.cut_back_by_refits(refit, model, error, max_error)
    elif error <= max_error:
        model = search.cut_back(tensor.engine, model, (1 - max_error**2) * tensor.norm**2)
        error = 1 - accuracy_of(energy(model.core), tensor.norm**2)
    return Solution(model, 1 - error, scans(), error <= max_error, penalty=attempts[-1].penalty)
