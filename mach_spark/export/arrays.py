"""A model as one file of arrays, for NumPy or MATLAB."""

from pathlib import Path
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.tensor.layout import Axis

_LARGEST_MAT_VARIABLE = 2**31


def write_npz(model: Model, path: Path) -> None:
    arrays: dict[str, Any] = _common(model) | {"modes": np.array(model.modes)}
    for number, (axis, matrix) in enumerate(zip(model.layout.axes, model.matrices, strict=True), 1):
        labels = axis.at()
        # An array of objects would be pickled.
        arrays[f"labels_{number}"] = labels.astype(str) if labels.dtype == object else labels
        if matrix is not None:
            arrays[f"factor_{number}"] = matrix
    with path.open("wb") as file:  # Given a name, NumPy would add a suffix to it.
        np.savez(file, **arrays)


def write_mat(model: Model, path: Path) -> None:
    from scipy.io import savemat
    from scipy.sparse import identity

    nbytes = max(
        *(array.nbytes for array in model.arrays().values()),
        sum(m.nbytes for m in model.matrices if m is not None),
    )
    if nbytes >= _LARGEST_MAT_VARIABLE:
        raise InputError(
            f"the model has a variable of {words.size(nbytes)}, and a .mat file holds 2 GB in "
            "each; use `--format npz`"
        )
    axes = model.layout.axes
    factors = [
        identity(axis.size, format="csc") if matrix is None else matrix
        for axis, matrix in zip(axes, model.matrices, strict=True)
    ]
    variables = _common(model) | {
        "factors": _cell(factors),
        "modes": _cell(list(model.modes)),
        "labels": _cell([_mat_labels(axis) for axis in axes]),
        "is_time": np.array([axis.is_time for axis in axes]),
    }
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column")


def _common(model: Model) -> dict[str, Any]:
    """The data is about `model * scale + offset`, whether or not it was standardized."""
    scaling, one = model.value_scaling, np.ones((1,) * len(model.shape))
    offset, scale = (0 * one, one) if scaling is None else (scaling.mean, scaling.scale)
    return model.arrays() | {"offset": offset, "scale": scale, "accuracy": model.accuracy}


def _cell(members: list[Any]) -> np.ndarray:
    cell = np.empty(len(members), object)
    for number, member in enumerate(members):
        cell[number] = member
    return cell


def _mat_labels(axis: Axis) -> np.ndarray:
    labels = axis.at()
    return (labels - np.datetime64(0, "s")) / np.timedelta64(1, "s") if axis.is_time else labels
