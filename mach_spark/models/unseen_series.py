"""Levels and scales for standardized series that have no values to take them from."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.options.table import METRIC
from mach_spark.tensor.layout import Scaling


def typical_scaling(scaling: Scaling, names: Sequence[str]) -> Scaling:
    """The median mean and scale of each metric's series. They are NaN if none has a value."""
    over = tuple(mode for mode in scaling.modes if names[mode] != METRIC)
    seen = True if scaling.count is None else scaling.count > 0

    def median(table: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.nanmedian(np.where(seen, table, np.nan), axis=over, keepdims=True)

    return Scaling(scaling.modes, median(scaling.mean), median(scaling.scale))


def with_typical_scales(scaling: Scaling, names: Sequence[str]) -> Scaling:
    """Give the series without values the typical mean and scale, in the place of 0 and 1."""
    if scaling.count is None or scaling.count.all():
        return scaling
    typical = typical_scaling(scaling, names)
    mean = np.where(scaling.count, scaling.mean, typical.mean)
    scale = np.where(scaling.count, scaling.scale, typical.scale)
    return replace(scaling, mean=mean, scale=scale)
