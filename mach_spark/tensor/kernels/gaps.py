"""Following series through the steps at which they have no value."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def mark_fresh(
    mask: np.ndarray, steps: np.ndarray, long_gap: int, heard: Out, resumed: Out, fresh: Out
) -> None:
    """Mark the cells of a (steps, series) mask that are not just after a long gap in it.

    For each series, `heard` follows its last step in the mask, and `resumed` the last step that
    ended a gap above `long_gap`. A cell is `fresh` from `long_gap` steps after that.
    """
    for row in range(len(steps)):
        step = steps[row]
        for series in range(len(heard)):
            inside = mask[row, series] != 0
            last = heard[series]
            start = resumed[series]
            start = step if inside & (last < step - long_gap) else start
            heard[series] = step if inside else last
            resumed[series] = start
            fresh[row, series] = inside & (start <= step - long_gap)


@kernel
def follow_gaps(
    owners: np.ndarray,
    since: np.ndarray,
    until: np.ndarray,
    memory: float,
    longest: Out,
    faded: Out,
    routine: Out,
) -> None:
    """Merge gaps, in order of time, into the descending list of each owner's `longest` ones.

    `routine` gets the last of that list as each gap found it. After a gap, its owner's earlier
    ones fade by the steps since `faded`, to 1 / (1 + steps / memory).
    """
    last = longest.shape[1] - 1
    for gap in range(len(owners)):
        owner = owners[gap]
        routine[gap] = longest[owner, last]
        kept = 1 / (1 + max(0, until[gap] - faded[owner]) / memory)
        faded[owner] = until[gap]
        length = np.float32(until[gap] - since[gap])
        for place in range(last + 1):
            earlier = np.float32(longest[owner, place] * kept)
            longest[owner, place] = max(earlier, length)
            length = min(earlier, length)
