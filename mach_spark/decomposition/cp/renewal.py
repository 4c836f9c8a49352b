"""A way out of a local minimum: swap the least useful components for what the residual holds.

Sweeps seldom move a component to a pattern that the start missed. In sparse data, where patterns
hardly overlap, they would leave two components on one pattern and none on another.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mach_spark.decomposition.cp.als import Mttkrp
from mach_spark.decomposition.descent import Arrays
from mach_spark.models.cp_form import Kruskal, unit_columns

POWER_SWEEPS = 4
_ALIKE = 0.5  # the cosine above which two candidates count as one
_RIDGE = 1e-10


def residual_components(
    model: Kruskal,
    starts: Arrays,
    sweeps: Sequence[Mttkrp],
    modes: Sequence[int],
    non_negative: bool,
) -> Kruskal:
    """Return distinct components of what the model misses, the heaviest first.

    Each column of `starts` has its own power iteration, with a sweep on each of `sweeps`.
    """
    columns = list(starts)
    for products_of, mode in itertools.product(sweeps, modes):
        overlaps = [model.factors[m].T @ columns[m] for m in modes if m != mode]
        residual = products_of(columns, mode)
        residual -= model.factors[mode] @ (model.weights[:, None] * np.prod(overlaps, axis=0))
        columns[mode], weights = unit_columns(residual.clip(min=0) if non_negative else residual)
    found = Kruskal(weights, columns)
    cosines = np.abs(found.congruences())
    distinct: list[int] = []
    for candidate in np.argsort(-weights, kind="stable").tolist():
        if not (cosines[candidate, distinct] > _ALIKE).any():
            distinct.append(candidate)
    return found.components(distinct)


def swapped(model: Kruskal, candidates: Kruskal) -> Kruskal | None:
    """The model with every swap that promises a gain, or None if there is no such swap."""
    kept = list(range(len(model.weights)))
    for weight, (component, loss) in zip(candidates.weights, _least_useful(model), strict=False):
        if weight**2 <= loss:
            break
        kept.remove(component)
    count = len(model.weights) - len(kept)
    return model.components(kept).plus(candidates.components(range(count))) if count else None


def pruned(model: Kruskal, rank: int) -> Kruskal:
    """The model with only its `rank` most useful components."""
    order = [component for component, _ in _least_useful(model)]
    return model.components(sorted(order[-rank:]))


def _least_useful(model: Kruskal) -> Iterator[tuple[int, float]]:
    """Drop the components one by one. Yield each with the energy that is lost with it."""
    grams = [factor.T @ factor for factor in model.factors]
    kept = list(range(len(model.weights)))
    while kept:
        losses = _losses(model.weights[kept], [gram[np.ix_(kept, kept)] for gram in grams])
        yield kept.pop(losses.argmin()), float(losses.min())


def _losses(weights: np.ndarray, grams: Arrays) -> np.ndarray:
    """The energy lost with each component, if the others then refit their best mode."""
    rests = [np.prod(grams[:mode] + grams[mode + 1 :], axis=0) for mode in range(len(grams))]
    inverses = np.linalg.inv(np.array(rests) + _RIDGE * np.eye(len(weights)))
    return np.square(weights) / np.diagonal(inverses, axis1=1, axis2=2).max(axis=0)
