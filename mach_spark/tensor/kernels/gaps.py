"""Following series through the steps at which they have no value."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def carry_forward(
    values: Out, steps: np.ndarray, long_gap: int, heard: Out, resumed: Out, fresh: Out
) -> None:
    """Replace each NaN of (1 + steps, series) by the value above it. Row 0 has earlier values.

    For each series, `heard` follows its last step with a value, and `resumed` the last step that
    ended a gap above `long_gap`. A value is `fresh` from `long_gap` steps after that.
    """
    for row in range(len(steps)):
        step, before, own = steps[row], values[row], values[row + 1]
        for series in range(len(own)):
            if np.isnan(own[series]):
                own[series], fresh[row, series] = before[series], 0
                continue
            if heard[series] < step - long_gap:
                resumed[series] = step
            heard[series] = step
            fresh[row, series] = resumed[series] <= step - long_gap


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
