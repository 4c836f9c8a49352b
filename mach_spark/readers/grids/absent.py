"""Cells that NetCDF's conventions call absent, and that xarray leaves as numbers."""

from typing import Any

import numpy as np

# What NetCDF leaves in cells that were never written, where a file declares no other mark.
_UNWRITTEN = {
    "int16": -32767,
    "int32": -2147483647,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


def absent_cells(variable: Any, values: np.ndarray) -> np.ndarray:
    """Which of these values of an xarray Variable are unwritten or outside its valid range."""
    encoding, attrs = variable.encoding, variable.attrs
    stored_type, stored = np.dtype(encoding.get("dtype", values.dtype)), values
    if stored_type.kind in "iu" and values.dtype.kind == "f":
        offset, scale = encoding.get("add_offset", 0), encoding.get("scale_factor", 1)
        stored = np.rint((values.astype(np.float64) - offset) / scale)
    absent = np.zeros(values.shape, bool)
    marked = any(encoding.get(name) is not None for name in ("_FillValue", "missing_value"))
    if stored_type.name in _UNWRITTEN and (stored_type.kind == "f" or not marked):
        absent |= stored == stored_type.type(_UNWRITTEN[stored_type.name])
    # Coordinates often break their own range, and unsigned bounds may be stored as negative ones.
    if variable.ndim < 2 or "_Unsigned" in encoding:
        return absent
    pair = np.ravel(attrs.get("valid_range", ()))
    bounds = pair if len(pair) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    for bound, beyond in zip(map(np.ravel, bounds), (np.less, np.greater), strict=True):
        if bound.size == 1 and bound.dtype.kind in "iu":
            absent |= beyond(stored, bound)
        elif bound.size == 1 and bound.dtype.kind == "f":  # It applies to the unpacked values.
            absent |= beyond(values, bound) & ~np.isclose(values, bound, rtol=1e-6, atol=0)
    return absent
