"""Leave the labels without any cell out of a fit, and give them rows afterwards."""

from collections.abc import Sequence

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.options.fit import Rank

_SIGNIFICANT = 4.0  # standard errors, of a correlation that may be the best of many lags
_HIGHEST_CORRELATION = 1 - 1e-9
_LEAST_CYCLES = 3
_STRONG_CYCLE = 0.5  # the least correlation at a period's lag


def labels_to_fit(counts: list[np.ndarray], asked: Sequence[tuple[Rank, ...]]) -> list[np.ndarray]:
    """For each mode, the indices that have cells, and no fewer than any of the `asked` ranks."""
    kept = []
    for count, ranks in zip(counts, zip(*asked, strict=True), strict=True):
        least = max(rank if isinstance(rank, int) else 1 for rank in ranks)
        size = max(least, np.count_nonzero(count))
        kept.append(np.sort(np.argsort(count == 0, kind="stable")[:size]))
    return kept


def compacted(tensor: Tensor, kept: list[np.ndarray]) -> Tensor:
    part = tensor
    for mode, indices in enumerate(kept):
        part = part.take(mode, indices)
    return part if part is tensor else part.cache()


def completed(rows: np.ndarray, known: np.ndarray, length: int) -> np.ndarray:
    """Return a factor that has `rows` at the ascending indices `known`, and guesses elsewhere.

    Each column is taken for its mean, any cycle, and a remainder that fades with the distance from
    the nearest known rows. In a mode without an order, that leaves the mean.
    """
    if len(known) == length:
        return rows
    whole = np.empty((length, rows.shape[1]))
    for number, column in enumerate(rows.T):
        cycle = _cycle(column, known, length)
        whole[:, number] = cycle + _bridged(column - cycle[known], known, length)
    whole[known] = rows
    return whole


def _cycle(values: np.ndarray, known: np.ndarray, length: int) -> np.ndarray:
    """At each index, the mean of the values at the same phase of their period, or of all."""
    mean = values.mean()
    correlations = _autocorrelations(values - mean, known, length)[: length // _LEAST_CYCLES + 1]
    # A period lies past the first lag at which the values are no longer alike.
    lags = np.flatnonzero(np.logical_or.accumulate(correlations <= 0))
    if not len(lags) or correlations[lags].max() < _STRONG_CYCLE:
        return np.full(length, mean)
    period = lags[correlations[lags].argmax()]
    sums = np.bincount(known % period, values - mean, period)
    counts = np.bincount(known % period, minlength=period)
    return mean + (sums / np.maximum(counts, 1))[np.arange(length) % period]


def _bridged(values: np.ndarray, known: np.ndarray, length: int) -> np.ndarray:
    """The expected values of a first-order autoregression, given its nearest known ones."""
    correlation = np.clip(_autocorrelations(values, known, length)[1], 0, _HIGHEST_CORRELATION)
    indices = np.arange(length)
    after = np.searchsorted(known, indices) + 1
    places = np.r_[-np.inf, known, np.inf]
    padded = np.r_[0.0, values, 0.0]
    left = correlation ** (indices - places[after - 1])
    right = correlation ** (places[after] - indices)
    weighted = left * (1 - right**2) * padded[after - 1] + right * (1 - left**2) * padded[after]
    return weighted / (1 - (left * right) ** 2)


def _autocorrelations(values: np.ndarray, known: np.ndarray, length: int) -> np.ndarray:
    """At each lag, over the pairs of known values. Those that chance could give are zero."""
    series = np.zeros((3, length))
    series[:, known] = values, np.square(values), np.ones(len(values))
    signal, squares, present = np.fft.rfft(series, 2 * length)
    products = np.fft.irfft(signal * signal.conj())[:length]
    energies = np.fft.irfft((squares * present.conj()).real)[:length]
    pairs = np.fft.irfft(present * present.conj())[:length].round()
    usable = (pairs > 0) & (energies > 0)
    correlations = np.divide(products, energies, out=np.zeros(length), where=usable)
    return np.where(np.square(correlations) * pairs > _SIGNIFICANT**2, correlations, 0.0)
