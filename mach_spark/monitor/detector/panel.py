"""What the fleet is doing at each step, as told by some of its hosts.

The decomposition gives the patterns that hosts share. A step's weights on them are fitted robustly,
so that a failing host does not drag along what is expected of the others.
"""

import numpy as np

from mach_spark.models.baseline import Panel
from mach_spark.monitor.detector import robust
from mach_spark.monitor.detector.terms import fitted_values, standardized

FEWEST_HOSTS = 3  # that make a fleet
MOST_PATTERNS = 4
_SERIES = 1024
_FEWEST_MEMBERS = 32
_LEAST_NOISE = 0.05  # of a series' scale, so that none decides a step alone
_OUTLYING = 3.0  # deviations, at which a cell has half the weight
_OWN_SHARE = 0.7
_REFITS = 3


def choose_hosts(counts: np.ndarray, series: int) -> np.ndarray:
    """Evenly spaced hosts, from those with a fair number of values."""
    known = np.flatnonzero(counts >= counts.max() / 4)
    wanted = min(len(known), max(_FEWEST_MEMBERS, _SERIES // series))
    return known[np.arange(wanted) * len(known) // wanted]


def learn_panel(hosts: np.ndarray, values: np.ndarray, modelled: np.ndarray) -> Panel:
    """`values` are the hosts' training steps, and `modelled` the model's values at some steps."""
    centre, scale, values = robust.centre_and_scale(values)
    centre = np.where(scale > 0, centre, np.nan)
    scale = np.where(scale > 0, scale, 1.0)
    z = standardized(values, centre, scale)
    present = ~np.isnan(z)
    z[~present] = 0
    weights = robust.routine_weights(np.square(z), present)
    patterns = _strongest(np.nan_to_num(standardized(modelled, centre, scale)), len(hosts) // 2)
    panel = Panel(hosts, centre, scale, np.ones(centre.shape, np.float32), patterns)

    # The model is a least-squares fit of all the data, so its patterns are fitted again, robustly.
    fleet = _weights(panel, z, present)
    strengths, directions = np.linalg.eigh(fleet.T @ fleet / len(fleet))
    fleet = fleet @ (directions / np.sqrt(np.maximum(strengths, 1e-6)))
    panel.patterns = robust.regression(fleet, z, weights)
    squares = np.square(z - fitted_values(fleet, panel.patterns)) * present
    variance = robust.mean(squares, robust.routine_weights(squares, present))
    panel.noise = np.sqrt(variance + _LEAST_NOISE**2).astype(np.float32)
    return panel


def _strongest(modelled: np.ndarray, most: int) -> np.ndarray:
    """(hosts, series, patterns): the leading shared patterns, for weights of unit variance."""
    flat = modelled.clip(-_OUTLYING, _OUTLYING).reshape(len(modelled), -1).astype(float)
    flat -= flat.mean(axis=0)
    strengths, directions = (own[..., ::-1] for own in np.linalg.eigh(flat @ flat.T))
    real = strengths > 1e-3 * strengths[0] + 1e-9
    patterns = (flat.T @ directions[:, real] / np.sqrt(len(flat))).reshape(
        *modelled.shape[1:], real.sum()
    )
    # A pattern of one host alone would explain that host's faults away.
    energies = np.square(patterns).sum(axis=1)
    shared = np.flatnonzero(energies.max(axis=0) < _OWN_SHARE * energies.sum(axis=0))
    return patterns[..., shared[: min(most, MOST_PATTERNS)]].astype(np.float32)


def observe(panel: Panel, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step's weights on the patterns, and the fleet as one host: its series' medians."""
    z = standardized(values, panel.centre, panel.scale)
    present = ~np.isnan(z)
    known = np.count_nonzero(~np.isnan(panel.centre), axis=0)
    enough = np.count_nonzero(present, axis=1) >= np.maximum(FEWEST_HOSTS, known / 2)
    # The mean of both middle values, or the median would shift whenever a host came or went.
    middles = robust.quantiles(z.swapaxes(0, 1), 0.5 - 1e-6, 0.5 + 1e-6)
    medians = np.where(enough, middles.mean(axis=0), np.nan)
    z[~present] = 0
    return _weights(panel, z, present), medians[:, None].astype(float)


def _weights(panel: Panel, z: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Iteratively reweighted least squares with Cauchy weights, and a standard normal prior."""
    count, noise = panel.patterns.shape[-1], panel.noise.ravel()
    if not count:
        return np.zeros((len(z), 0), np.float32)
    patterns = panel.patterns.reshape(-1, count) / noise[:, None]
    outer = (patterns[:, :, None] * patterns[:, None]).reshape(len(patterns), -1)
    errors, present = z.reshape(len(z), -1), present.reshape(len(z), -1)
    scaled = errors / noise
    for _ in range(_REFITS + 1):
        trust = present / (1 + np.square(errors / _OUTLYING))
        gram = (trust @ outer).reshape(-1, count, count) + np.eye(count)
        right = (trust * scaled) @ patterns
        fleet = np.linalg.solve(gram, right[..., None])[..., 0].astype(np.float32)
        errors = scaled - fleet @ patterns.T
    return fleet
