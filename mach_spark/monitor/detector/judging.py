"""Score a block of steps by what the memory holds. A step's score depends on no later step."""

from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import NEVER, CountMemory, Memory
from mach_spark.monitor.detector.evidence import (
    PLAIN,
    SUDDEN,
    SUSTAINED,
    any_series,
    calibrated,
    calibrated_spikes,
    deviation_scales,
    evidence,
    spikes,
    summed,
    whitened_squares,
)
from mach_spark.monitor.detector.terms import (
    RESIDUAL,
    Inputs,
    latest,
    restored,
    standardized,
    term_values,
)

THRESHOLD = 2.0  # Ordinary data scores about 1.
LULL = 6  # quiet steps that do not end an incident
CULPRIT_SHARE = 0.25  # of the worst series' blame
CALM = 0.35  # of the way to an alert: a residual below it is no fault
_RELAPSE = 0.7  # and one above this is the fault again
_QUIET = 0.8  # of the way to an alert: from here on, what may not alert is squeezed below 1
_SUDDEN_SLOPE = 0.2  # so that a single odd step ranks below a sustained fault
_BLAME_SCALE = 32.0


@dataclass(frozen=True)
class Course:
    """Each host's incident through a block, as (steps, hosts), at the default threshold."""

    alerts: np.ndarray
    since: np.ndarray  # the first step of the latest incident
    alerted: np.ndarray  # the latest alert
    accepted: np.ndarray  # true at the first alert, if any, that makes it last long enough

    @classmethod
    def of(
        cls, memory: Memory | CountMemory, alerts: np.ndarray, steps: np.ndarray, normal_after: int
    ) -> "Course":
        alerted = latest(alerts, steps, memory.alerted)
        quiet = steps[:, None] - np.vstack([memory.alerted, alerted[:-1]]) - 1
        since = latest(alerts & (quiet > LULL), steps, memory.since)
        old = alerts & (steps[:, None] - since + 1 >= normal_after)
        return cls(alerts, since, alerted, old & (old.cumsum(axis=0) == 1))

    @property
    def after_acceptance(self) -> np.ndarray:
        return self.accepted.cumsum(axis=0) > self.accepted

    def remember(self, memory: Memory | CountMemory) -> None:
        memory.since = self.since[-1]
        memory.alerted = np.where(self.accepted.any(axis=0), NEVER, self.alerted[-1])


@dataclass(frozen=True)
class Verdict:
    """A block's scores, and what learning from it needs."""

    scores: np.ndarray  # (steps, hosts)
    blame: np.ndarray  # (steps, hosts, series)
    course: Course
    deviations: np.ndarray  # (terms, steps, hosts, series), in standard deviations; 0 if not valid
    valid: np.ndarray
    sizes: np.ndarray  # (terms, steps, hosts): the mean whitened square
    evidence: np.ndarray  # (paths, steps, hosts)
    excess: np.ndarray  # the same, calibrated
    spikes: np.ndarray  # (steps, hosts)
    faulty: np.ndarray  # (steps, hosts): whether a plain fault has gone into the averages
    over: np.ndarray  # (steps, hosts): whether that fault has ended
    former: np.ndarray | None  # the evidence against the former normal
    moved: np.ndarray  # (hosts, series): to blame for an incident that is now the normal


@dataclass(frozen=True)
class _View:
    """How some deviations look: their whitened squares, and the evidence that those make."""

    squares: np.ndarray
    evidence: np.ndarray
    excess: np.ndarray
    spikes: np.ndarray
    spiking: np.ndarray  # the spikes, calibrated

    @classmethod
    def of(
        cls,
        deviations: np.ndarray,
        valid: np.ndarray,
        counted: np.ndarray,
        memory: Memory,
        whitener: np.ndarray,
        smoothed: np.ndarray,
    ) -> "_View":
        """Of the series that are `counted`, where the terms are `valid`."""
        series, mask = np.count_nonzero(counted, axis=1), valid & counted
        whole = bool(mask.all())
        squares = whitened_squares(deviations if whole else deviations * mask, whitener)
        found, sharp = evidence(squares, None if whole else mask, series, smoothed), spikes(squares)
        spiking = calibrated_spikes(sharp, memory, series)
        return cls(squares, found, calibrated(found, memory, series), sharp, spiking)


def judge(
    memory: Memory, whitener: np.ndarray, inputs: Inputs, steps: np.ndarray, normal_after: int
) -> Verdict:
    deviations, valid = term_values(inputs)
    scales, judged = deviation_scales(memory), memory.wait <= 0
    deviations -= memory.mean[:, None]
    deviations /= scales
    if not valid.all():
        deviations *= valid
    view = _View.of(deviations, valid, judged, memory, whitener, memory.smoothed[0])
    faults = (view.excess[PLAIN] > 1) | (view.spiking > 1)
    faulty = np.logical_or.accumulate(faults) | (memory.faulty > 0)

    # For a while after a lasting change, a step alerts only if it fits neither normal. While it
    # does not fit the former one, it scores just below the threshold.
    excess, spiking, former, least = view.excess, view.spiking, None, np.zeros(1, np.float32)
    if (changed := memory.former_until > steps[0]).any():
        shifted, known = _from_former(memory, inputs, deviations, changed), memory.count > 0
        former = _View.of(shifted, valid, known, memory, whitener, memory.smoothed[1])
        excess = np.where(changed, np.minimum(excess, former.excess), excess)
        spiking = np.where(changed, np.minimum(spiking, former.spiking), spiking)
        least = np.maximum(changed * (1 + _below_alert(former.excess[SUSTAINED])), 0)

    # The averages still hold a plain fault when it is over, so then the residual must agree.
    calm, relapse = excess[PLAIN] < CALM, (excess[PLAIN] > _RELAPSE) | (spiking > 1)
    over = faulty & (latest(calm, steps) > latest(relapse, steps))
    scores = np.where(judged.any(axis=1), _scores(excess, spiking, over, memory.bar), 1)
    alerts = (scores > THRESHOLD) & any_series(inputs.present)
    course = Course.of(memory, alerts, steps, normal_after)
    blame = np.log1p(
        np.einsum("kthm,kthm->thm", deviations, deviations)
        * (judged / _BLAME_SCALE).astype(np.float32)
    )
    moved = np.zeros(judged.shape, bool)
    if course.accepted.any():
        # The series to blame are learnt anew when the block ends. Until then they are set aside.
        after = course.after_acceptance
        totals = np.einsum("th,thm->hm", alerts & ~after, blame)
        moved = (totals >= CULPRIT_SHARE * totals.max(axis=1, keepdims=True)) & judged
        moved &= course.accepted.any(axis=0, keepdims=True).T
        rest = _View.of(deviations, valid, judged & ~moved, memory, whitener, memory.smoothed[0])
        quiet = after & (rest.excess[PLAIN] <= memory.bar) & (rest.spiking <= 1)
        scores = np.where(quiet, 1 + _below_alert(scores - 1), scores)
        blame *= ~((after & ~quiet)[..., None] & moved)
    return Verdict(
        scores=np.maximum(scores, least),
        blame=blame,
        course=course,
        deviations=deviations,
        valid=valid,
        sizes=summed(view.squares) / np.maximum(judged.sum(axis=1), 1).astype(np.float32),
        evidence=view.evidence,
        excess=view.excess,
        spikes=view.spikes,
        faulty=faulty,
        over=over,
        former=None if former is None else former.evidence,
        moved=moved,
    )


def _from_former(
    memory: Memory, inputs: Inputs, deviations: np.ndarray, hosts: np.ndarray
) -> np.ndarray:
    """The deviations from the former normal: exact for the residual, and shifted for the others."""
    scales, z = deviation_scales(memory), inputs.values[:, hosts]
    shifted = deviations + memory.former_offset[:, None] / scales
    values = restored(z, memory.centre[hosts], memory.scale[hosts])
    gap = standardized(values, memory.former_centre[hosts], memory.former_scale[hosts]) - z
    own = deviations[RESIDUAL][:, hosts] + np.nan_to_num(gap) / scales[RESIDUAL][:, hosts]
    shifted[RESIDUAL][:, hosts] = own
    return shifted


def _scores(
    excess: np.ndarray, spiking: np.ndarray, over: np.ndarray, bar: np.ndarray
) -> np.ndarray:
    sustained, sudden = excess[SUSTAINED], np.maximum(excess[SUDDEN] / bar, spiking)
    scores = np.where(sustained > bar, sustained, _below_alert(sustained))
    brief = 1 + _SUDDEN_SLOPE * np.log(sudden.clip(1))
    scores = np.where(sudden > 1, np.maximum(scores, brief), scores)
    return 1 + np.where(over, _below_alert(scores), scores)


def _below_alert(excess: np.ndarray) -> np.ndarray:
    """The same order, but below 1."""
    squeezed = 1 - (1 - _QUIET) * _QUIET / np.clip(excess, _QUIET, 1e4)
    return np.where(excess > _QUIET, squeezed, excess)
