"""What there is to show of one mode: its strongest components and its unusual labels."""

from dataclasses import dataclass

import numpy as np

from mach_spark.models.base import Model
from mach_spark.models.wavelet_tucker import WaveletModel
from mach_spark.tensor.layout import Axis

MOST_COMPONENTS = 8
MOST_LABELS = 16
_FEWEST_FOR_OUTLIERS = 10
_MOST_OUTLIERS = 8
_MAD_TO_DEVIATION = 1.4826


@dataclass(frozen=True)
class Components:
    """A factor's leading columns, or the strongest core fibres of a mode left uncompressed."""

    axis: Axis
    names: list[str]
    columns: np.ndarray  # (labels, components)
    fibres: bool
    is_time: bool
    is_curve: bool
    details: list[np.ndarray]  # the energies of each level, along the time of a wavelet model


def components(model: Model, mode: int) -> Components:
    details = []
    if isinstance(model, WaveletModel) and mode == model.coefficients.mode:
        details = model.coefficients.detail_energies()
    names, columns = model.components(mode, MOST_COMPONENTS)
    kind = model.matrices[mode] is None, model.is_time(mode), model.is_curve(mode)
    return Components(model.layout.axes[mode], names, columns, *kind, details)


def prominent(columns: np.ndarray) -> np.ndarray:
    """All rows if they are few; otherwise each component's largest, taken in turns."""
    if len(columns) <= MOST_LABELS:
        return np.arange(len(columns))
    largest = np.column_stack([_largest(np.abs(column), MOST_LABELS) for column in columns.T])
    return np.sort(list(dict.fromkeys(largest.ravel().tolist()))[:MOST_LABELS])


def outlying(shown: Components) -> tuple[np.ndarray, np.ndarray]:
    """The rows farthest from the median row, and how far, as a root mean square of z-scores."""
    if shown.is_time or shown.axis.name == "metric" or shown.axis.size < _FEWEST_FOR_OUTLIERS:
        return np.empty(0, int), np.empty(0)
    squares = np.zeros(shown.axis.size)
    for column in shown.columns.T:
        away = np.abs(column - np.median(column))
        # The floor is for columns that are mostly equal, whose median deviation is about zero.
        spread = max(_MAD_TO_DEVIATION * np.median(away), away.mean(), 1e-9 * np.abs(column).max())
        squares += np.square(away / (spread or 1.0))
    rows = _largest(squares, _MOST_OUTLIERS)
    return rows, np.sqrt(squares[rows] / len(shown.names))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    found = np.argpartition(-values, count)[:count]
    return found[np.argsort(-values[found], kind="stable")]
