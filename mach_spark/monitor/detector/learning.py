"""The first memory of some hosts, from a sample of their training steps."""

from dataclasses import replace

import numpy as np

from mach_spark.models.baseline import Memory
from mach_spark.monitor.detector import robust
from mach_spark.monitor.detector.adapting import (
    FEWEST_STEPS,
    HORIZON,
    LEAST_DEVIATION,
    ROUTINE,
    drifted,
    products,
)
from mach_spark.monitor.detector.evidence import (
    CLIPPED_SPREADS,
    MOST_CORRELATED,
    PLAIN,
    SPREADS,
    SUSTAINED,
    any_series,
    calibrated,
    deviation_scales,
    evidence,
    least_ceiling,
    spikes,
    whitened_squares,
    whitening,
)
from mach_spark.monitor.detector.terms import (
    BLOCK,
    FORECAST,
    RATES,
    TERMS,
    Inputs,
    fitted_values,
    inputs_of,
    standardized,
    term_values,
)

_POISSON_DEVIATION = 0.5  # of a term, for counts whose own deviation has been made 1


def blank_memory(hosts: int, series: int, patterns: int) -> Memory:
    correlated = series if 1 < series <= MOST_CORRELATED else 0
    memory = Memory.blank(
        h=hosts,
        m=series,
        c=correlated,
        r=patterns,
        k=len(TERMS),
        a=len(RATES),
        f=FORECAST,
        p=len(SPREADS),
        v=2,
    )
    memory.floor[...] = LEAST_DEVIATION
    return memory


def complete_scales(memory: Memory, *, counts: bool) -> None:
    """Give series that showed no scale the usual one of their metric, and counts their noise."""
    known = ~np.isnan(memory.centre) & (memory.scale > 0)
    memory.scale = np.where(known, memory.scale, robust.usual_scales(memory.scale, known))
    memory.scale[(memory.scale == 0) & ~np.isnan(memory.centre)] = 1
    if counts:
        memory.scale = np.maximum(memory.scale, 1)
        memory.floor[...] = np.maximum(LEAST_DEVIATION, _POISSON_DEVIATION / memory.scale)


def learn_memory(
    values: np.ndarray, steps: np.ndarray, fleet: np.ndarray, *, counts: bool
) -> Memory:
    """`values` are (steps, hosts, series), NaN where absent. Too short a series is left out."""
    memory = blank_memory(values.shape[1], values.shape[2], fleet.shape[1])
    if (young := np.count_nonzero(~np.isnan(values), axis=0) < FEWEST_STEPS).any():
        values = np.where(young, np.nan, values)
    memory.centre, memory.scale, values = robust.centre_and_scale(values)
    memory.wait[~young] = 0
    unscaled = ~(memory.scale > 0)
    complete_scales(memory, counts=counts)
    z = standardized(values, memory.centre, np.where(unscaled, 1, memory.scale))
    inputs = _learn_expectations(memory, inputs_of(memory, z, steps, fleet), fleet)
    deviations, valid = _learn_terms(memory, inputs)
    _learn_evidence(memory, deviations, valid)
    memory.averages, memory.calm_averages = (inputs.averages[:, -1].copy() for _ in range(2))
    memory.heard, memory.resumed = inputs.heard, inputs.resumed
    memory.forecast[:, unscaled] = 0.5
    memory.scale[unscaled] = 0  # for `complete_scales`, once all hosts are known
    return memory


def _learn_expectations(memory: Memory, inputs: Inputs, fleet: np.ndarray) -> Inputs:
    """Regress each series on the fleet's patterns, and on its own averages."""
    z, present = inputs.values, inputs.present
    weights = robust.routine_weights(np.square(z) * present, present)
    errors = z - fitted_values(fleet, robust.regression(fleet, z, weights))
    weights *= robust.routine_weights(np.square(errors) * present, present)
    memory.loadings = robust.regression(fleet, z, weights)

    weights = inputs.fresh.astype(np.float32)
    features = inputs.averages[:FORECAST, :-1]
    weighted = features * weights
    gram = np.einsum("athm,bthm->hmab", weighted, features)
    right = np.einsum("athm,thm->hma", weighted, z)
    memory.forecast = np.moveaxis(robust.ridge(gram, right, weights.sum(axis=0)), -1, 0).copy()
    return replace(inputs, fitted=fitted_values(fleet, memory.loadings), forecast=memory.forecast)


def _learn_terms(memory: Memory, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Each term's mean, variance and correlations. Returns its deviations, and where they hold."""
    deviations, valid = term_values(inputs)
    trusted = np.empty_like(deviations)
    for number, (term, own, holds) in enumerate(zip(TERMS, deviations, valid, strict=True)):
        own *= holds
        weights = robust.routine_weights(np.square(own), holds, term.incidents)
        memory.mean[number] = robust.mean(own, weights)
        own -= memory.mean[number]
        own *= holds
        if term.drift:
            scale = np.sqrt(robust.mean(np.square(own), weights) + memory.floor**2)
            memory.mean[number] += _without_drift(own, holds, scale, term.drift)
        squares = np.square(own)
        weights = robust.routine_weights(squares, holds, term.incidents)
        memory.variance[number] = np.where(holds.any(axis=0), robust.mean(squares, weights), 1)
        trusted[number] = own * np.sqrt(weights)
    scales = deviation_scales(memory)
    deviations /= scales
    memory.count[...] = np.minimum(inputs.present.sum(axis=0), HORIZON)
    steps = np.count_nonzero(any_series(inputs.present), axis=0)
    memory.steps[...] = np.minimum(steps, HORIZON)
    if memory.correlation.size:
        memory.correlation[...] = products(trusted / scales) / np.maximum(steps, 1)[:, None, None]
    return deviations, valid


def _without_drift(
    deviations: np.ndarray, valid: np.ndarray, scale: np.ndarray, rate: float
) -> np.ndarray:
    """Take from each block, in place, the mean that has followed the earlier ones. Returns it."""
    mean = np.zeros_like(scale)
    for first in range(0, len(deviations), BLOCK):
        own = deviations[first : first + BLOCK]
        own -= mean * valid[first : first + BLOCK]
        mean += drifted(own / scale, rate) * scale
    return mean


def _learn_evidence(memory: Memory, deviations: np.ndarray, valid: np.ndarray) -> None:
    series = np.count_nonzero(memory.wait <= 0, axis=1)
    squares = whitened_squares(deviations, whitening(memory.correlation))
    found = evidence(squares, valid, series, memory.smoothed[0])
    heard = any_series(valid[0])
    excess = np.square(np.maximum(found[SUSTAINED] - robust.quantiles(found[SUSTAINED], 0.1), 0))
    heard &= robust.routine_weights(excess * heard, heard) == 1
    for path, own in enumerate(found):
        median, high = np.nan_to_num(robust.quantiles(np.where(heard, own, np.nan), 0.5, 0.9))
        clipped = np.minimum(own, median + CLIPPED_SPREADS * (high - median) / 1.1)
        memory.usual[path] = robust.mean(clipped, heard)
        memory.spread[path] = np.sqrt(robust.mean(np.square(clipped - memory.usual[path]), heard))
    memory.smoothed[0] = memory.usual[SUSTAINED]

    excess = np.where(heard, calibrated(found, memory, series)[:PLAIN].max(axis=0), np.nan)
    peaks = robust.by_stretches(excess, BLOCK, np.fmax)
    memory.bar[...] = np.fmax(1, robust.quantiles(peaks, 1 - ROUTINE)[0])
    peaks = robust.by_stretches(np.where(heard, spikes(squares), np.nan), BLOCK, np.fmax)
    memory.ceiling[...] = np.fmax(least_ceiling(series), robust.quantiles(peaks, 1 - ROUTINE)[0])
