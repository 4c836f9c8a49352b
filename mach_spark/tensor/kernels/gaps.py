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
