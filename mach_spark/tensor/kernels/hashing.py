"""XXH64 of coordinates, the cells of a box that it picks, and the mixer of checksums."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import lowest_bit

HASH_BITS = 53
HASHES = 512  # taken at a time
_U = np.uint64
_DROPPED, _LOWER = _U(64 - HASH_BITS), _U(2**32 - 1)
_P1, _P2, _P3 = _U(0x9E3779B185EBCA87), _U(0xC2B2AE3D27D4EB4F), _U(0x165667B19E3779F9)
_P4, _P5 = _U(0x85EBCA77C2B2AE63), _U(0x27D4EB2F165667C5)


@helper
def _rotated(word: np.uint64, bits: int) -> np.uint64:
    return (word << _U(bits)) | (word >> _U(64 - bits))


# XXH64 of an 8-byte value, with a state as its seed, is _mixed(_of_state(...) ^ _of_value(...)).
@helper
def _of_state(state: np.uint64) -> np.uint64:
    return _rotated(state + _P5 + _U(8), 27)


@helper
def _of_value(value: int) -> np.uint64:
    return _rotated(_rotated(_U(value) * _P2, 31) * _P1, 27)


@helper
def _first(word: np.uint64) -> np.uint64:
    return word * _P1 + _P4


@helper
def _second(h: np.uint64) -> np.uint64:
    return (h ^ (h >> _U(33))) * _P2


@helper
def _third(h: np.uint64) -> np.uint64:
    return (h ^ (h >> _U(29))) * _P3


@helper
def _last(h: np.uint64) -> np.uint64:
    """This step leaves the upper half as it is."""
    return h ^ (h >> _U(32))


@helper
def _mixed(word: np.uint64) -> np.uint64:
    return _last(_third(_second(_first(word))))


@helper
def _hash_lanes(state: np.uint64, lanes: np.ndarray, out: np.ndarray) -> None:
    """All but the `_last` step. In one loop, each product would wait for the one before."""
    for i in range(len(lanes)):
        out[i] = _first(state ^ lanes[i])
    for i in range(len(lanes)):
        out[i] = _second(out[i])
    for i in range(len(lanes)):
        out[i] = _third(out[i])


@kernel
def hash_into(states: Out, values: np.ndarray) -> None:
    for e in range(len(states)):
        states[e] = _mixed(_of_state(states[e]) ^ _of_value(values[e]))


@helper
def _state_of(seeded: np.uint64, cell: np.ndarray) -> np.uint64:
    """What the hashes along a cell's fibre have in common."""
    state = _U(seeded)
    for m in range(len(cell) - 1):
        state = _mixed(_of_state(state) ^ _of_value(cell[m]))
    return _of_state(state)


@helper
def _advance(cell: np.ndarray, box: np.ndarray) -> None:
    """To the next fibre of a box."""
    for m in range(len(cell) - 2, -1, -1):
        cell[m] += 1
        if cell[m] < box[m, 1]:
            return
        cell[m] = box[m, 0]


@helper
def _note(index: np.ndarray, at: int, cell: np.ndarray, place: int) -> None:
    for m in range(len(cell) - 1):
        index[m, at] = cell[m]
    index[len(cell) - 1, at] = place


@kernel
def sample_box(
    seeded: np.uint64,
    limits: np.ndarray,
    box: np.ndarray,
    cells: np.ndarray,
    kept: Out,
    values: Out,
    marked: Out,
    counts: Out,
    lanes: Out,
    hashes: Out,
    cell: Out,
) -> None:
    """Find the cells of a box, given with a fibre in each row, by the top bits of their hashes.

    Those below limits[0] have their coordinates `kept`, with their `values`. Those from limits[1]
    to below limits[2], the largest limit, have theirs `marked`. `counts` gets the numbers of
    kept and marked cells, even of those that find no room. `lanes` and `hashes` are scratch,
    and `cell` starts as the box's first.
    """
    length, origin, count, marks = len(lanes), box[len(box) - 1, 0], 0, 0
    # Above this bound, which is on the upper half alone, `_last` can't bring a hash within a limit.
    hopeful = _U(limits[2] - 1) << _DROPPED | _LOWER
    for i in range(length):
        lanes[i] = _of_value(origin + i)
    for fibre in range(len(cells)):
        state = _state_of(seeded, cell)
        for first in range(0, length, HASHES):
            own = lanes[first : first + HASHES]
            _hash_lanes(state, own, hashes)
            for at in range(0, len(own), 64):
                word, some = _U(0), hashes[at : min(at + 64, len(own))]
                for i in range(len(some)):  # as the bits of a word, which vectorizes
                    word |= _U(some[i] <= hopeful) << _U(i)
                while word:
                    i, word = lowest_bit(word), word & (word - _U(1))
                    top, place = np.int64(_last(some[i]) >> _DROPPED), first + at + i
                    if top < limits[0]:
                        to, count = min(count, len(values) - 1), count + 1
                        _note(kept, to, cell, origin + place)
                        values[to] = cells[fibre, place]
                    if limits[1] <= top < limits[2]:
                        _note(marked, min(marks, marked.shape[1] - 1), cell, origin + place)
                        marks += 1
        _advance(cell, box)
    counts[0], counts[1] = count, marks


@kernel
def scramble(words: Out) -> None:
    """Apply the last step of SplitMix64 (Steele, Lea and Flood, 2014) to each word."""
    for place in range(len(words)):
        word = words[place]
        word = (word ^ (word >> _U(30))) * _U(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> _U(27))) * _U(0x94D049BB133111EB)
        words[place] = word ^ (word >> _U(31))
