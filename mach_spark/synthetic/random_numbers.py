"""Random numbers that depend only on a seed and a row's number, never on who computes them."""

import numpy as np

_ROUNDS = 4


def hashed(numbers: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """64 random bits for each number, by SplitMix64. Streams of one seed are independent."""
    key = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0]
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def uniform(numbers: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """Strictly between 0 and 1."""
    return ((hashed(numbers, seed, stream) >> np.uint64(12)).view(np.int64) + 0.5) / 2.0**52


def normal(numbers: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """Standard normal, by Box and Muller's method. Uses `stream` and the next."""
    radius = np.sqrt(-2 * np.log(uniform(numbers, seed, stream)))
    return radius * np.cos(2 * np.pi * uniform(numbers, seed, stream + 1))


def permuted(numbers: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Where a random permutation of range(count) takes these numbers, without storing it.

    A Feistel network permutes the next power of two. What lands outside is permuted again.
    """
    bits = max(2, (count - 1).bit_length())
    moved = _feistel(numbers, bits, seed)
    outside = np.flatnonzero(moved >= count)
    while len(outside):
        moved[outside] = again = _feistel(moved[outside], bits, seed)
        outside = outside[again >= count]
    return moved


def _feistel(numbers: np.ndarray, bits: int, seed: int) -> np.ndarray:
    high, low = bits - bits // 2, bits // 2
    left, right = numbers >> low, numbers & ((1 << low) - 1)
    for turn in range(_ROUNDS):
        mask = hashed(right, seed, 1000 + turn) >> np.uint64(64 - high)
        left, right, high, low = right, left ^ mask.view(np.int64), low, high
    return (left << low) | right
