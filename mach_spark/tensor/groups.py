"""Number the distinct values of integer keys, without a sort where they lie close together."""

import numpy as np

_SLOTS_PER_KEY = 16  # Up to this, a table with a slot for each possible value beats sorting.


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of non-negative keys in order, and each key's place among them.

    The result is that of `np.unique(keys, return_inverse=True)`.
    """
    slots = int(keys.max(initial=0)) + 1
    if slots > _SLOTS_PER_KEY * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(slots, bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    places = np.empty(slots, np.intp)
    places[distinct] = np.arange(len(distinct))
    return distinct, places.take(keys)
