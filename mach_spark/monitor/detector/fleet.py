"""What the fleet is doing, as told by its reference hosts.

Hosts share patterns: their deviations are about (weights of the step) x (loadings of the series).
This low-rank decomposition starts from a history, and follows the data by alternating least
squares. Here each step's weights are fitted, robustly, so that a failing host does not drag along
what is expected of the others. The residual term then moves the loadings on.

The reference hosts of a block are those with the lowest hashes among the hosts that reported in
the block before. So they follow the fleet as hosts come and go, wherever windows are cut.
"""

from __future__ import annotations

import zlib

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.block import Deviations, any_series
from mach_spark.monitor.detector.hosts import FleetView, HostState
from mach_spark.monitor.detector.severity import Peers
from mach_spark.tensor.kernels.cells import cauchy_weights
from mach_spark.tensor.kernels.series import by_step
from mach_spark.tensor.layout import Axis

FEWEST_HOSTS = 3  # that make a fleet

# Limits on the work that one task does for all the others.
_REFERENCE_SERIES = 1024
_FEWEST_REFERENCES = 16


def reference_count(series: int) -> int:
    """Return how many reference hosts a fleet has at most, if each has so many series."""
    return max(_FEWEST_REFERENCES, _REFERENCE_SERIES // series)


def host_ranks(axis: Axis | None) -> np.ndarray:
    """Return each host's place in an order that looks random and depends only on the labels."""
    labels = [""] if axis is None else axis.text()
    hashes = np.array([zlib.crc32(label.encode()) for label in labels])
    return np.argsort(np.argsort(hashes, kind="stable"))


def choose_references(reporting: np.ndarray, ranks: np.ndarray, series: int) -> np.ndarray:
    """Return the mask of the reference hosts, from the mask of those that reported."""
    if len(ranks) <= reference_count(series):
        return reporting
    chosen = np.sort(ranks[reporting])[: reference_count(series)]
    return reporting & (ranks <= chosen.max(initial=-1))


def first_loadings(state: HostState, sample: np.ndarray) -> np.ndarray:
    """Return (patterns, all series): the patterns in some steps of the reference hosts."""
    count = _pattern_count(state, np.ones(sample.shape[1], bool))
    sample = by_step(sample).clip(-constants.OUTLIER, constants.OUTLIER)
    if not count:
        return sample[:0]
    directions = np.linalg.eigh(sample @ sample.T)[1][:, : -count - 1 : -1]
    return directions.T @ sample / np.sqrt(np.float32(len(sample)))


def first_weights(sizes: np.ndarray, judged: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the weights of the first patterns at some steps of a history."""
    if not len(loadings):
        return np.zeros((len(sizes), 0), np.float32)
    return _fit_weights(sizes, judged, loadings, np.ones(loadings.shape[1], np.float32))


def uncorrelated(found: np.ndarray) -> np.ndarray:
    """Turn a history's weights into (steps, PATTERNS) uncorrelated ones with a mean square of 1."""
    weights = np.zeros((len(found), constants.PATTERNS), np.float32)
    energies, axes = np.linalg.eigh(found.T @ found / len(found))
    weights[:, : len(energies)] = found @ (axes / np.sqrt(energies + 1e-6))[:, ::-1]
    return weights


def next_view(
    state: HostState, block: Deviations, references: np.ndarray, peers: Peers
) -> FleetView:
    """Fit the weights of a block's steps. The peers are updated by the state before the block."""
    sizes, judged = cells_of(block, references)
    weights = np.zeros((len(sizes), constants.PATTERNS), np.float32)
    if count := _pattern_count(state, references):
        residual = state.normal.terms.residual
        loadings = residual.loadings[:count, references].reshape(count, -1)
        variances = (residual.variance / np.square(block.noise))[references].ravel()
        weights[:, :count] = _fit_weights(sizes, judged, loadings, variances)
        # A pattern that left with its hosts starts again, as the mean deviation of some series.
        for pattern in np.flatnonzero(~loadings.any(axis=1)):
            weights[:, pattern] = sizes.reshape(len(sizes), -1)[:, pattern::count].mean(axis=1)
    return FleetView(weights, peers.updated(state.precedent, references))


def fleet_values(sizes: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Return (steps, series): the fleet as one host, which has its hosts' median deviations.

    The medians are scaled by the root of the count, so that their noise stays as hosts stop.
    """
    if not judged.size:
        return np.full((len(judged), judged.shape[2]), np.nan)
    counts = np.full((len(judged), judged.shape[2]), judged.shape[1])
    if not judged.all():
        sizes = np.where(judged, sizes, np.nan)
        counts = np.einsum("ths->ts", judged, dtype=int)
    lower, upper = robust.quantiles(sizes.swapaxes(0, 1), 0.5 - 1e-6, 0.5 + 1e-6)
    return np.where(counts >= FEWEST_HOSTS, (lower + upper) / 2 * np.sqrt(counts), np.nan)


def cells_of(block: Deviations, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of the reference hosts' deviations, and which are judged."""
    if references.all():
        return block.sizes, block.judged
    return block.sizes.compress(references, 1), block.judged.compress(references, 1)


def _pattern_count(state: HostState, references: np.ndarray) -> int:
    """Return how many patterns to fit. A pattern of one host would explain its faults away."""
    hosts = np.count_nonzero(any_series(state.normal.baseline.fitted) & references)
    return min(constants.PATTERNS, int(hosts) // 2) if hosts >= FEWEST_HOSTS else 0


def _fit_weights(
    sizes: np.ndarray, judged: np.ndarray, loadings: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Solve sizes = weights @ loadings for each step, with a standard normal prior.

    Least squares is reweighted twice, so that a cell far from the fit has little say.
    """
    count = len(loadings)
    products = (loadings[:, None] * loadings).reshape(count * count, -1)
    prior = np.eye(count, dtype=np.float32)
    variances = variances + 0.01
    sizes = sizes.reshape(len(sizes), -1)
    weights = np.zeros((len(sizes), count), np.float32)
    trust = np.empty(sizes.shape, np.float32)
    for _ in range(2):
        np.matmul(weights, loadings, out=trust)
        cauchy_weights(sizes, by_step(judged), variances, constants.OUTLIER, trust)
        gram = (trust @ products.T).reshape(-1, count, count) + prior
        trust *= sizes
        weights = np.linalg.solve(gram, (trust @ loadings.T)[..., None])[..., 0]
    return weights
