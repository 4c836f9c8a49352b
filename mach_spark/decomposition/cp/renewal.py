"""A way out of a local minimum: swap the least useful components for what the residual holds.

Sweeps seldom move a component to a pattern that the start missed. In sparse data, where patterns
hardly overlap, they would leave two components on one pattern and none on another.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mach_spark.decomposition.cp.als import Mttkrp
from mach_spark.decomposition.descent import Arrays
from mach_spark.models.cp_form import Kruskal, normalized, unit_columns

POWER_SWEEPS = 4
_ALIKE = 0.5  # the cosine above which two candidates count as one
_RIDGE = 1e-10


def renewed(
    factors: Arrays,
    starts: Arrays,
    sweeps: Sequence[Mttkrp],
    modes: Sequence[int],
    non_negative: bool,
) -> Arrays | None:
    """The model with every swap that promises a gain, or None if there is no such swap.

    The candidates begin as the columns of `starts`, and take a power sweep on each of `sweeps`.
    """
    model = normalized(factors, modes[0])
    found = _residual_components(model, starts, sweeps, modes, non_negative)
    grams, cosines = [f.T @ f for f in model.factors], np.abs(found.congruences())
    kept, added = list(range(len(model.weights))), list[int]()
    for candidate in np.argsort(-found.weights, kind="stable").tolist():
        if (cosines[candidate, added] > _ALIKE).any():
            continue
        losses = _losses(model.weights[kept], [gram[np.ix_(kept, kept)] for gram in grams])
        if found.weights[candidate] ** 2 <= losses.min():
            break
        del kept[losses.argmin()]
        added.append(candidate)
    if not added:
        return None
    pairs = zip(model.factors, found.factors, strict=True)
    mixed = [np.hstack([old[:, kept], new[:, added]]) for old, new in pairs]
    mixed[modes[0]] *= np.concatenate([model.weights[kept], found.weights[added]])
    return mixed


def _residual_components(
    model: Kruskal,
    starts: Arrays,
    sweeps: Sequence[Mttkrp],
    modes: Sequence[int],
    non_negative: bool,
) -> Kruskal:
    """Separate power iterations on the residual, one in each column, which share their scans."""
    columns = list(starts)
    for products_of, mode in itertools.product(sweeps, modes):
        overlaps = [model.factors[m].T @ columns[m] for m in modes if m != mode]
        residual = products_of(columns, mode)
        residual -= model.factors[mode] @ (model.weights[:, None] * np.prod(overlaps, axis=0))
        columns[mode], weights = unit_columns(residual.clip(min=0) if non_negative else residual)
    return Kruskal(weights, columns)


def _losses(weights: np.ndarray, grams: Arrays) -> np.ndarray:
    """The energy lost with each component, if the others then refit their best mode."""
    rests = [np.prod(grams[:mode] + grams[mode + 1 :], axis=0) for mode in range(len(grams))]
    inverses = np.linalg.inv(np.array(rests) + _RIDGE * np.eye(len(weights)))
    return np.square(weights) / np.diagonal(inverses, axis1=1, axis2=2).max(axis=0)
