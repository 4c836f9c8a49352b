"""Fill the gaps of an array."""

from typing import Any

import numpy as np

from mach_spark.imputation.plan import GapValues
from mach_spark.imputation.summary import FillCounts
from mach_spark.ingest.fields import is_among
from mach_spark.tensor.blocks import BLOCK_ENTRIES
from mach_spark.tensor.geometry import INDEX, stored_order
from mach_spark.tensor.merge import cut_boxes


def filled_dtype(dtype: np.dtype, values: GapValues | None) -> np.dtype:
    """Return the type of the result. Whole numbers can't hold a model's values."""
    return dtype if dtype.kind == "f" or values is None else np.dtype(np.float64)


def fill_array(
    array: np.ndarray, out: np.ndarray, values: GapValues | None, absent: tuple[float, ...]
) -> FillCounts:
    """Copy the array to `out` with its gaps filled: NaN, masked cells and the `absent` numbers."""
    counts = FillCounts()
    for box in cut_boxes(array.shape, BLOCK_ENTRIES, stored_order(array)):
        where = tuple(slice(*span) for span in box)
        part: Any = array[where]
        out[where] = np.ma.getdata(part)
        if values is None:
            continue
        numbers = np.ma.filled(part.astype(np.float64), np.nan)
        gaps = np.isnan(numbers) | is_among(numbers, absent)
        origin = np.array([start for start, _ in box])
        fills, floored = values.at((np.argwhere(gaps) + origin).T.astype(INDEX))
        out[where][gaps] = fills
        empty = int(np.count_nonzero(np.isnan(fills)))
        counts.add(FillCounts(len(fills) - empty, floored, empty))
    return counts
