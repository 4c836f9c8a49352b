"""Score a block of steps by what the memory holds. A step's score depends on no later step."""

from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import NEVER, CountMemory, Memory
from mach_spark.monitor.detector.evidence import (
    PLAIN,
    SUDDEN,
    SUSTAINED,
    calibrated,
    calibrated_spikes,
    deviation_scales,
    evidence,
    spikes,
    summed,
    whitened_squares,
)
from mach_spark.monitor.detector.terms import Inputs, latest, term_values

THRESHOLD = 2.0  # Ordinary data scores about 1.
LULL = 6  # quiet steps that do not end an incident
CULPRIT_SHARE = 0.25  # of the worst series' blame
CALM = 0.7  # of the way to an alert: a residual below it is no fault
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
    faulty: np.ndarray  # (hosts): whether a plain fault has gone into the averages
    former: np.ndarray | None  # the sustained evidence against the former normal
    moved: np.ndarray  # (hosts, series): to blame for an incident that is now the normal


def judge(
    memory: Memory, whitener: np.ndarray, inputs: Inputs, steps: np.ndarray, normal_after: int
) -> Verdict:
    deviations, valid = term_values(inputs)
    scales, judged = deviation_scales(memory), memory.wait <= 0
    deviations -= memory.mean[:, None]
    deviations /= scales
    series, counted = np.count_nonzero(judged, axis=1), None
    shown = deviations
    if not (valid.all() and judged.all()):
        deviations *= valid
        counted = valid & judged
        shown = deviations * judged

    squares = whitened_squares(shown, whitener)
    found = evidence(squares, counted, series, memory.smoothed[0])
    excess = least = calibrated(found, memory, series)
    former, unusual = None, np.zeros(1, np.float32)
    if (changed := memory.former_until > steps[0]).any():
        # For a while after a lasting change, a step alerts only if it fits neither normal.
        known = valid & ~np.isnan(memory.centre)
        before = whitened_squares(
            (deviations + memory.former_offset[:, None] / scales) * known, whitener
        )
        everyone = np.count_nonzero(~np.isnan(memory.centre), axis=1)
        former = evidence(before, known, everyone, memory.smoothed[1])
        against = calibrated(former, memory, everyone)
        least = np.where(changed, np.minimum(excess, against), excess)
        unusual = np.where(changed, 1 + _below_alert(against[SUSTAINED]), 0).clip(0)

    sharp = spikes(squares)
    spiking = calibrated_spikes(sharp, memory, series)
    faulty = np.logical_or.accumulate((least[PLAIN] > 1) | (spiking > 1)) | (memory.faulty > 0)
    scores = _scores(least, spiking, faulty, memory)
    heard = summed(inputs.present) > 0
    course = Course.of(memory, (scores > THRESHOLD) & heard, steps, normal_after)
    blame = np.log1p(np.einsum("kthm,kthm->thm", shown, shown) / np.float32(_BLAME_SCALE))
    moved = np.zeros(judged.shape, bool)
    if course.accepted.any():
        after = course.after_acceptance
        totals = np.einsum("th,thm->hm", course.alerts & ~after, blame)
        moved = totals >= CULPRIT_SHARE * totals.max(axis=1, keepdims=True)
        moved &= judged & course.accepted.any(axis=0, keepdims=True).T
        # Until the block ends, only a plain fault of the other series can alert.
        others = whitened_squares(shown * ~moved, whitener)
        rest = calibrated(
            evidence(others, valid & ~moved, series, memory.smoothed[0]), memory, series
        )
        quiet = after & (rest[PLAIN] <= memory.bar)
        scores = np.where(quiet, 1 + _below_alert(scores - 1), scores)
        blame *= ~((after & ~quiet)[..., None] & moved)
    scores = np.where(series > 0, scores, 1.0)
    scores = np.maximum(scores, unusual)
    sizes = summed(squares) / np.maximum(series, 1).astype(np.float32)
    sustained = None if former is None else former[SUSTAINED]
    return Verdict(
        scores,
        blame,
        course,
        deviations,
        valid,
        sizes,
        found,
        excess,
        sharp,
        faulty[-1],
        sustained,
        moved,
    )


def _scores(
    excess: np.ndarray, spiking: np.ndarray, faulty: np.ndarray, memory: Memory
) -> np.ndarray:
    sustained, sudden = excess[SUSTAINED], np.maximum(excess[SUDDEN] / memory.bar, spiking)
    scores = np.where(sustained > memory.bar, sustained, _below_alert(sustained))
    scores = np.where(
        sudden > 1, np.maximum(scores, 1 + _SUDDEN_SLOPE * np.log(sudden.clip(1))), scores
    )
    # The averages still hold a plain fault when it is over, so then the residual must agree.
    over = faulty & (excess[PLAIN] < CALM) & (spiking <= 1)
    return 1 + np.where(over, _below_alert(scores), scores)


def _below_alert(excess: np.ndarray) -> np.ndarray:
    """The same order, but below 1."""
    squeezed = 1 - (1 - _QUIET) * _QUIET / np.clip(excess, _QUIET, 1e4)
    return np.where(excess > _QUIET, squeezed, excess)
