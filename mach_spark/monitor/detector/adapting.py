"""Learn from a block that has been judged. Alerts have little say, until they last."""

import numpy as np

from mach_spark.models.baseline import NEVER, Memory
from mach_spark.monitor.detector.evidence import (
    CLIPPED_SPREADS,
    PLAIN,
    SUSTAINED,
    any_series,
    deviation_scales,
    least_ceiling,
    spreads,
    whitening,
)
from mach_spark.monitor.detector.judging import Verdict
from mach_spark.monitor.detector.terms import (
    BLOCK,
    INNOVATION,
    LEVEL,
    RATES,
    RESIDUAL,
    TERMS,
    Inputs,
    moving_average,
    restored,
    standardized,
)

HORIZON = 5000  # steps: the most weight that the past keeps
FEWEST_STEPS = 32  # that a series is judged on
LEAST_DEVIATION = 0.003  # of a series' scale
ROUTINE = 1 / 8  # the share of blocks with a new incident, above which a host's bar rises
CLIPPED_DEVIATIONS = 3.0  # A mean that drifts follows no step further than this.
_CLIPPED_SIZE = 4.0  # root mean square; a step beyond is learnt from as if it lay there
_ALERT_WEIGHT = 0.2 / HORIZON  # of the past's weight
_SUSPECT = 0.5  # of the way to an alert: from here on a step has as little say as an alert
_CALIBRATION_PACE = 0.5  # of that at which the terms are learnt, which soak up a change first
_CALMED = 0.75  # of the way to an alert
_BAR_RATE = 0.35
_CEILING_RATE = 0.1
_REFRESH = 1 / 8  # of the past's weight in new steps, at which the whitening is computed anew
_FORMER_STEPS = 1000
_NOISIER = 4.0
_NEW_WEIGHT = 16  # steps that the guesses about a new series count for
_RELEARNT_WEIGHT = 64  # steps that the past counts for after a lasting change
_NEW_SPREADS = np.array([0.15, 0.2, 0.3], np.float32)[:, None]


def admit(memory: Memory, values: np.ndarray) -> None:
    """Give a series that has its first value here a rough scale, and start to learn it."""
    if not (unknown := np.isnan(memory.centre)).any():
        return
    present = ~np.isnan(values)
    if not (new := unknown & present.any(axis=0)).any():
        return
    first = np.take_along_axis(values, present.argmax(axis=0)[None], 0)[0][new]
    usual, size = memory.scale[new], np.abs(first)  # The scale of its metric, if that has one.
    guess = np.where(usual > 0, np.maximum(usual, size / 100), size / 10)
    memory.centre[new], memory.scale[new] = first, np.where(guess > 0, guess, 1)
    memory.count[new], memory.wait[new] = _NEW_WEIGHT, FEWEST_STEPS
    memory.forecast[:, new] = 0.5
    hosts = new.any(axis=1) & (memory.steps == 0)
    memory.steps[hosts] = _NEW_WEIGHT
    memory.spread[:, hosts] = _NEW_SPREADS / np.sqrt(np.count_nonzero(new[hosts], axis=1))


def adapt(
    memory: Memory,
    whitener: np.ndarray,
    inputs: Inputs,
    verdict: Verdict,
    steps: np.ndarray,
    fleet: np.ndarray,
) -> None:
    """Change the memory and the whitener in place."""
    scales = deviation_scales(memory)
    hot = verdict.course.alerts | (verdict.excess[SUSTAINED] > _SUSPECT)
    weights = np.where(hot, _ALERT_WEIGHT * memory.steps, 1).astype(np.float32)
    weights *= any_series(inputs.present)
    _learn_evidence(memory, verdict, weights, steps)
    _learn_terms(memory, whitener, verdict, weights, hot, fleet)
    _advance(memory, inputs, verdict, scales)
    memory.steps = np.minimum(memory.steps + weights.sum(axis=0), HORIZON)
    _return_to_former(memory, inputs, verdict, steps)
    if verdict.moved.any():
        _accept(memory, inputs, verdict, scales, steps)


def _learn_evidence(
    memory: Memory, verdict: Verdict, weights: np.ndarray, steps: np.ndarray
) -> None:
    series = np.count_nonzero(memory.wait <= 0, axis=1)
    shares = weights * (series > 0) / np.maximum(memory.steps + weights.sum(axis=0), 1)
    shares *= _CALIBRATION_PACE
    reach = CLIPPED_SPREADS * spreads(memory, series)[:, None]
    gaps = np.minimum(verdict.evidence - memory.usual[:, None], reach)
    squares = memory.spread**2 * (1 - shares.sum(axis=0)) + (shares * gaps**2).sum(axis=1)
    memory.usual += (shares * gaps).sum(axis=1)
    memory.spread[...] = np.sqrt(squares)
    # Only bursts can become routine. A fault that lasts must not raise the bar ahead of itself.
    calmed = verdict.excess[SUSTAINED].min(axis=0) < _CALMED
    began = calmed & (verdict.course.since[-1] >= steps[0])
    memory.bar[...] = np.maximum(1, memory.bar * np.exp(_BAR_RATE * (began - ROUTINE)))
    reached = calmed & (verdict.spikes.max(axis=0) > memory.ceiling)
    ceiling = memory.ceiling * np.exp(_CEILING_RATE * (reached - ROUTINE))
    memory.ceiling[...] = np.maximum(least_ceiling(series), ceiling)


def _learn_terms(
    memory: Memory,
    whitener: np.ndarray,
    verdict: Verdict,
    weights: np.ndarray,
    hot: np.ndarray,
    fleet: np.ndarray,
) -> None:
    scales, deviations = deviation_scales(memory)[:, 0], verdict.deviations
    roots = np.sqrt(weights * np.minimum(1, _CLIPPED_SIZE**2 / np.maximum(verdict.sizes, 1e-6)))
    rooted = deviations * roots[..., None]
    present = verdict.valid[RESIDUAL]
    if present.all():
        seen, added = np.float32(len(present)), weights.sum(axis=0)[:, None]
    else:
        seen, added = present.sum(axis=0), np.einsum("th,thm->hm", weights, present)
    total = np.maximum(memory.count + added, 1)
    shifts = np.einsum("kthm,th->khm", rooted, np.sqrt(weights)) / total
    for number, term in enumerate(TERMS):
        if term.drift:
            drift = drifted(deviations[number] * ~hot[..., None], term.drift)
            shifts[number] = np.where(total > 1 / term.drift, drift, shifts[number])
    squares = np.einsum("kthm,kthm->khm", rooted, rooted) * scales**2
    memory.mean += shifts * scales
    memory.variance += (squares - added * memory.variance) / total

    # A gradient step of least squares, for which the fleet's weights have unit variance.
    errors = (rooted[RESIDUAL] * np.sqrt(weights)[..., None]).reshape(len(fleet), -1)
    stride = scales[RESIDUAL] / (total + np.square(fleet).sum())
    memory.loadings += (errors.T @ fleet).reshape(memory.loadings.shape) * stride[..., None]
    memory.count[...] = np.minimum(memory.count + added, HORIZON)
    if memory.pending.size:
        judged = memory.wait <= 0
        _learn_correlation(memory, whitener, rooted if judged.all() else rooted * judged, weights)
    memory.wait -= np.minimum(seen, memory.wait)


def drifted(deviations: np.ndarray, rate: float) -> np.ndarray:
    """How far a block's deviations move a mean that follows them at this rate."""
    clipped = deviations.clip(-CLIPPED_DEVIATIONS, CLIPPED_DEVIATIONS)
    return clipped.sum(axis=0) * ((1 - (1 - rate) ** BLOCK) / BLOCK)


def _learn_correlation(
    memory: Memory, whitener: np.ndarray, rooted: np.ndarray, weights: np.ndarray
) -> None:
    memory.pending += products(rooted)
    memory.pending_steps += weights.sum(axis=0)
    if (due := memory.pending_steps > _REFRESH * memory.steps).any():
        past, new = (own[due, None, None] for own in (memory.steps, memory.pending_steps))
        merged = (past * memory.correlation[:, due] + memory.pending[:, due]) / (past + new)
        memory.correlation[:, due], whitener[:, due] = merged, whitening(merged)
        memory.pending[:, due] = memory.pending_steps[due] = 0


def products(deviations: np.ndarray) -> np.ndarray:
    """(terms, hosts, series, series): the sums over steps of the products of a host's series."""
    return deviations.transpose(0, 2, 3, 1) @ deviations.copy().swapaxes(1, 2)


def _advance(memory: Memory, inputs: Inputs, verdict: Verdict, scales: np.ndarray) -> None:
    """Move the averages on. Once a plain fault is over, they go on as if it had not happened."""
    averages, calm = inputs.averages[:, -1].copy(), inputs.averages[:, -1].copy()
    hosts = np.flatnonzero(verdict.faulty[-1])
    if len(hosts):
        plain = (verdict.faulty & ~verdict.over)[:, hosts]
        faults = verdict.deviations[RESIDUAL][:, hosts] * scales[RESIDUAL][:, hosts]
        cleaned = inputs.values[:, hosts] - faults * plain[..., None]
        for number, rate in enumerate(RATES):
            start = memory.calm_averages[number, hosts]
            calm[number, hosts] = moving_average(cleaned, rate, start)[-1]
        memory.faulty[hosts] = plain[-1]
    memory.smoothed[0] = verdict.evidence[SUSTAINED, -1]
    over = hosts[memory.faulty[hosts] == 0]
    averages[:, over], memory.smoothed[0, over] = calm[:, over], memory.usual[SUSTAINED, over]
    memory.averages, memory.calm_averages = averages, calm
    memory.heard, memory.resumed = inputs.heard, inputs.resumed
    verdict.course.remember(memory)


def _accept(
    memory: Memory, inputs: Inputs, verdict: Verdict, scales: np.ndarray, steps: np.ndarray
) -> None:
    """Take a lasting change as normal: centre the series that moved anew, and learn them again."""
    moved, hosts = verdict.moved, verdict.moved.any(axis=1)
    during = (inputs.present & (steps[:, None] >= verdict.course.since[-1])[..., None])[:, moved]
    shares = during / np.maximum(during.sum(axis=0), 1)
    offsets = (verdict.deviations[:, :, moved] * shares).sum(axis=1) * scales[:, 0, moved]
    expected = (inputs.values[:, moved] * shares).sum(axis=0) - offsets[RESIDUAL]

    first = hosts & (memory.former_until <= steps[0])
    memory.former_centre[first], memory.former_scale[first] = (
        memory.centre[first],
        memory.scale[first],
    )
    memory.former_offset[:, first] = 0
    memory.former_offset[:, moved] += offsets
    memory.former_until[hosts] = steps[-1] + _FORMER_STEPS
    memory.smoothed[1, first] = verdict.evidence[SUSTAINED, -1, first]

    # A series that has grown far noisier gets a wider scale too.
    values = restored(inputs.values[:, moved], memory.centre[moved], memory.scale[moved])
    jumps = (np.abs(np.diff(values, axis=0)) * shares[1:]).sum(axis=0)
    wider = jumps / scales[INNOVATION, 0, moved]
    scale = np.where(wider > _NOISIER * memory.scale[moved], wider, memory.scale[moved])
    memory.centre[moved] = (values * shares).sum(axis=0) - restored(expected, 0 * scale, scale)
    memory.scale[moved] = scale
    # If the whole fleet has moved, the change is in the level and not in the residual.
    beyond = np.abs(offsets[LEVEL] - offsets[RESIDUAL]) > 2 * scales[LEVEL, 0, moved]
    memory.mean[LEVEL, moved] = np.where(beyond, expected, memory.mean[LEVEL, moved])
    _relearn(memory, moved, expected)


def _return_to_former(memory: Memory, inputs: Inputs, verdict: Verdict, steps: np.ndarray) -> None:
    """Undo a lasting change for the hosts that are closer to their former normal again."""
    if verdict.former is None:
        return
    memory.smoothed[1] = verdict.former[SUSTAINED, -1]
    closer = (verdict.former[:, -1] < verdict.evidence[:, -1]) & (verdict.excess[:, -1] > 1)
    back = (memory.former_until > steps[0]) & (closer[SUSTAINED] | closer[PLAIN])
    moved = back[:, None] & (memory.former_offset[RESIDUAL] != 0) & ~verdict.moved
    last = restored(inputs.values[-1][moved], memory.centre[moved], memory.scale[moved])
    memory.centre[moved], memory.scale[moved] = (
        memory.former_centre[moved],
        memory.former_scale[moved],
    )
    memory.former_until[back] = NEVER
    _relearn(memory, moved, standardized(last, memory.centre[moved], memory.scale[moved]))


def _relearn(memory: Memory, moved: np.ndarray, start: np.ndarray) -> None:
    hosts = moved.any(axis=1)
    memory.averages[:, moved] = memory.calm_averages[:, moved] = start
    memory.count[moved] = np.minimum(memory.count[moved], _RELEARNT_WEIGHT)
    memory.wait[moved] = FEWEST_STEPS
    memory.smoothed[0, hosts], memory.faulty[hosts] = memory.usual[SUSTAINED, hosts], 0
