"""From the terms' deviations to the evidence against a host.

A term's deviations are whitened across the host's series, so that a broken relation between them
counts, and then bounded by a logarithm, so that no one series owns the sum.
"""

import numpy as np

from mach_spark.models.baseline import Memory
from mach_spark.monitor.detector.terms import RESIDUAL, TERMS, moving_average

# The three paths to an alert, or away from one: the smoothed evidence, that of a single step, and
# that of the residual alone. A path reaches 1 at this many of its usual spreads.
SUSTAINED, SUDDEN, PLAIN = range(3)
SPREADS = np.array([6.0, 9.0, 9.0], np.float32)[:, None]
_LEAST_SPREADS = np.array([0.08, 0.2, 0.22], np.float32)[:, None]  # for one series of pure noise

CLIPPED_SPREADS = 2.0  # Evidence beyond is learnt from as if it lay there.
MOST_CORRELATED = 64  # series of one host
_SPIKE_RATIO = 1.9
_SPIKE_POWER = 3
_DEGREES = 4.0  # of freedom: the evidence is the log-likelihood of Student's t
_ORDINARY = 0.19  # the mean of log(1 + u^2 / 4) for normal noise
_SMOOTHING = 1 / 4
_SHRINKAGE = 0.2  # of correlations towards none
_CAUTION = 16  # steps


def whitening(correlation: np.ndarray) -> np.ndarray:
    """The inverse square root of shrunk correlations. Being symmetric, it keeps series in place."""
    size = correlation.shape[-1]
    if size < 2:
        return np.ones_like(correlation)
    lengths = np.sqrt(np.maximum(np.einsum("...ii->...i", correlation), 1))
    shrunk = (1 - _SHRINKAGE) * correlation / lengths[..., None] / lengths[..., None, :]
    shrunk[..., range(size), range(size)] = 1
    values, vectors = np.linalg.eigh(shrunk)
    return (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def deviation_scales(memory: Memory) -> np.ndarray:
    """(terms, 1, hosts, series): the standard deviation of each term."""
    return np.sqrt(memory.variance + memory.floor**2)[:, None]


def whitened_squares(deviations: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    if whitener.shape[-1] < 2:
        return np.square(deviations)
    out = np.empty_like(deviations)
    np.matmul(deviations.swapaxes(1, 2), whitener, out=out.swapaxes(1, 2))
    return np.square(out, out=out)


def summed(cells: np.ndarray) -> np.ndarray:
    """The sum over each host's series. BLAS is far quicker than NumPy along a short axis."""
    size = cells.shape[-1]
    return (cells.reshape(-1, size) @ np.ones(size, np.float32)).reshape(cells.shape[:-1])


def any_series(mask: np.ndarray) -> np.ndarray:
    """Whether a mask is true for any of each host's series."""
    return np.ones(mask.shape[:-1], bool) if mask.all() else summed(mask) > 0


def evidence(
    squares: np.ndarray, valid: np.ndarray | None, series: np.ndarray, smoothed: np.ndarray
) -> np.ndarray:
    """(paths, steps, hosts), about 0 for noise. `series` counts each host's that are judged."""
    cells = squares * np.float32(1 / _DEGREES)
    cells += 1
    np.log(cells, out=cells)
    cells -= _ORDINARY
    if valid is not None:
        cells *= valid
    terms = summed(cells) / np.maximum(series, 1).astype(np.float32)
    weights = np.array([[term.sustained, term.sudden] for term in TERMS], np.float32)
    sustained, sudden = np.einsum("kp,kth->pth", weights / weights.sum(axis=0), terms)
    return np.stack([moving_average(sustained, _SMOOTHING, smoothed), sudden, terms[RESIDUAL]])


def spikes(squares: np.ndarray) -> np.ndarray:
    """(steps, hosts): about the largest residual among a host's series, in deviations.

    The bounded evidence would miss a short fault of one series among many.
    """
    return np.sqrt(np.sqrt(summed(np.square(squares[RESIDUAL]))))


def least_ceiling(series: np.ndarray) -> np.ndarray:
    """The spike that so many series of normal noise reach in one block of eight."""
    return (100 + 3.5 * series) ** 0.25


def calibrated_spikes(found: np.ndarray, memory: Memory, series: np.ndarray) -> np.ndarray:
    """1 for an alert: about 6 deviations for normal noise, and far more where tails are long."""
    least = least_ceiling(series)
    return found / (_SPIKE_RATIO * least * np.maximum(memory.ceiling / least, 1) ** _SPIKE_POWER)


def spreads(memory: Memory, series: np.ndarray) -> np.ndarray:
    """(paths, hosts): the usual spread of the evidence, and no less than that of pure noise."""
    return np.maximum(memory.spread, _LEAST_SPREADS / np.sqrt(np.maximum(series, 1)))


def calibrated(found: np.ndarray, memory: Memory, series: np.ndarray) -> np.ndarray:
    """Evidence as 0 for the host's usual and 1 for an alert. A short history widens the margin."""
    caution = 1 + _CAUTION / np.maximum(memory.steps, _CAUTION)
    return (found - memory.usual[:, None]) / (SPREADS * spreads(memory, series) * caution)[:, None]
