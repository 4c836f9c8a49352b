"""The form in which kernels take many series: (steps, series), with a mask as bytes.

Their inner loops run along the series and have no branches, so that LLVM makes vector code of them.
"""

import numpy as np


def by_step(cells: np.ndarray) -> np.ndarray:
    """Return an array with all axes but the first as one. That of a C-ordered array is a view."""
    rows = cells.reshape(len(cells), -1)
    return rows.view(np.uint8) if rows.dtype == bool else rows


def flat(state: np.ndarray) -> np.ndarray:
    """Return a view in one dimension, for a kernel to write to."""
    assert state.flags.c_contiguous  # Reshaping any other makes a copy.
    return state.reshape(-1)
