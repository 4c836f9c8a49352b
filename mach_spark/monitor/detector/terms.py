"""The terms of a score: the ways in which a series can depart from what was expected of it.

Arrays here are (steps, hosts, series of a host), in each series' own scale. To add a term, write
its function and list it in `TERMS`. The stored state has a row for each, so raise its version too.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.models.baseline import NEVER, Memory
from mach_spark.tensor.kernels.gaps import carry_forward

BLOCK = 32  # steps that are judged by one state of the memory, and then learnt from together
RATES = (1.0, 1 / 4, 1 / 16)  # of the moving averages; the first is the last value
FORECAST = 2  # A forecast uses the quickest averages. Slower ones would echo a fault for long.
_LINEAR = 5.0  # scales from the centre, beyond which distances count by their logarithm
_FARTHEST = 1e18  # scales, so that single precision holds the square of any value
_LONG_GAP = 8  # steps


@dataclass(frozen=True)
class Inputs:
    """What terms are made of. An absent cell holds the series' last value."""

    values: np.ndarray
    present: np.ndarray
    fitted: np.ndarray  # what the fleet's patterns imply
    averages: np.ndarray  # (rates, steps + 1, ...): before each step, and after the last
    forecast: np.ndarray  # the weight of each average that a forecast uses
    fresh: np.ndarray  # false where a long gap has left the averages stale
    heard: np.ndarray  # as in `Memory`, after the last step
    resumed: np.ndarray


def residual(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """What the patterns of the decomposition leave unexplained: a host that leaves its peers."""
    return inputs.values - inputs.fitted, inputs.present


def innovation(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The error of a forecast from the series' own past: spikes, jumps and new noise."""
    forecast = np.einsum("athm,ahm->thm", inputs.averages[:FORECAST, :-1], inputs.forecast)
    return inputs.values - forecast, inputs.fresh


def level(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The average of the last 16 steps or so: a shift that is small but lasts."""
    return inputs.averages[-1, 1:], inputs.present


class Term(NamedTuple):
    compute: Callable[[Inputs], tuple[np.ndarray, np.ndarray]]  # its values, and where they hold
    sustained: float  # its weight in the evidence that is smoothed over time
    sudden: float  # its weight in the evidence of a single step
    incidents: int  # that may be left out of a series' training data when its variance is taken
    drift: float = 0.0  # the least rate at which its mean follows the data


# The residual comes first: it alone has no memory, so it tells when a fault is over.
# The level leaves nothing out, since a level that a series has once held is likely to come again.
TERMS = (
    Term(residual, sustained=1, sudden=1, incidents=3, drift=0.01),
    Term(innovation, sustained=2, sudden=2, incidents=1),
    Term(level, sustained=1, sudden=0, incidents=0),
)
RESIDUAL, INNOVATION, LEVEL = range(3)


def term_values(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """(terms, steps, hosts, series): the values of all terms, and where they hold."""
    values, valid = zip(*(term.compute(inputs) for term in TERMS), strict=True)
    return np.stack(values), np.stack(valid)


def standardized(values: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Like z-scores, but a value a million scales away comes out at 65, so none owns a sum."""
    with np.errstate(over="ignore", divide="ignore"):
        z = ((values - centre) / (scale * _LINEAR)).astype(np.float32, order="C")
    # asinh(z) = ±log(|z| + sqrt(z² + 1)). NumPy's own function is several times slower.
    size = np.minimum(np.abs(z), _FARTHEST)
    size += np.sqrt(np.square(size) + 1)
    return np.copysign(np.log(size, out=size) * _LINEAR, z, out=z)


def restored(z: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The inverse of `standardized`."""
    return centre + scale * _LINEAR * np.sinh(z.astype(float) / _LINEAR)


def inputs_of(memory: Memory, z: np.ndarray, steps: np.ndarray, fleet: np.ndarray) -> Inputs:
    """`z` has NaN in absent cells, and `fleet` is each step's weight on the fleet's patterns."""
    present = ~np.isnan(z)
    if present.all():
        resumed = np.where(steps[0] - memory.heard > _LONG_GAP, steps[0], memory.resumed)
        jumps = latest(np.diff(steps, prepend=steps[0])[:, None] > _LONG_GAP, steps)[..., None]
        fresh = present
        if max(resumed.max(), jumps.max()) > steps[0] - _LONG_GAP:
            settled = steps[:, None, None] - _LONG_GAP
            fresh, resumed = (
                (resumed <= settled) & (jumps <= settled),
                np.maximum(resumed, jumps[-1]),
            )
        heard = np.full_like(memory.heard, steps[-1])
    else:
        z, fresh, heard, resumed = _across_gaps(memory, z, steps)
    averages = np.empty((len(RATES), len(z) + 1, *z.shape[1:]), np.float32)
    averages[:, 0] = memory.averages
    for own, rate in zip(averages, RATES, strict=True):
        own[1:] = z if rate == 1 else moving_average(z, rate, own[0])
    fitted = fitted_values(fleet, memory.loadings)
    return Inputs(z, present, fitted, averages, memory.forecast, fresh, heard, resumed)


def fitted_values(fleet: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    hosts, series, patterns = loadings.shape
    return (fleet @ loadings.reshape(hosts * series, patterns).T).reshape(-1, hosts, series)


def _across_gaps(memory: Memory, z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    filled = np.concatenate([memory.averages[:1], z]).reshape(len(z) + 1, -1)
    heard, resumed = memory.heard.copy(), memory.resumed.copy()
    fresh = np.empty((len(z), heard.size), np.uint8)
    carry_forward(filled, steps, _LONG_GAP, heard.reshape(-1), resumed.reshape(-1), fresh)
    return filled[1:].reshape(z.shape), fresh.view(bool).reshape(z.shape), heard, resumed


def moving_average(values: np.ndarray, rate: float, start: np.ndarray) -> np.ndarray:
    """y[t] = y[t - 1] + rate (values[t] - y[t - 1]), as one matrix product for each block."""
    flat, last = values.reshape(len(values), -1), start.reshape(1, -1)
    out = np.empty(flat.shape, np.float32)
    weights, decay = _weights(rate)
    for first in range(0, len(flat), BLOCK):
        own = out[first : first + BLOCK]
        np.matmul(weights[: len(own), : len(own)], flat[first : first + BLOCK], out=own)
        own += decay[: len(own)] * last
        last = own[-1:]
    return out.reshape(values.shape)


@functools.cache
def _weights(rate: float) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(BLOCK)[:, None]
    weights = np.tril(rate * (1 - rate) ** np.abs(steps - steps.T))
    return weights.astype(np.float32), ((1 - rate) ** (steps + 1)).astype(np.float32)


def latest(mask: np.ndarray, steps: np.ndarray, before: np.ndarray | int = NEVER) -> np.ndarray:
    """(steps, hosts): the last step so far at which a mask was true."""
    return np.maximum(np.maximum.accumulate(np.where(mask, steps[:, None], NEVER)), before)
