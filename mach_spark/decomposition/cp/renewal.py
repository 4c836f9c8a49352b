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
_SUSPECTS = 4
_REFIT_SWEEPS = 5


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
    for weight, (component, loss) in zip(
        candidates.weights, _least_useful(model, _SUSPECTS), strict=False
    ):
        if weight**2 <= loss:
            break
        kept.remove(component)
    count = len(model.weights) - len(kept)
    return model.components(kept).plus(candidates.components(range(count))) if count else None


def pruned(model: Kruskal, rank: int) -> Kruskal:
    """Return the `rank` most useful components. Those that overlap may still be moving apart."""
    dropped = itertools.islice(_least_useful(model, 0), max(0, len(model.weights) - rank))
    kept = set(range(len(model.weights))) - {component for component, _ in dropped}
    return model.components(sorted(kept))


def component_losses(model: Kruskal) -> np.ndarray:
    """Return the energy lost with each component of unit columns, if it alone is dropped."""
    grams = [factor.T @ factor for factor in model.factors]
    return _losses(model.weights, grams, _SUSPECTS).clip(min=0)


def _least_useful(model: Kruskal, refits: int) -> Iterator[tuple[int, float]]:
    """Drop the components one by one. Yield each with the energy that is lost with it."""
    grams = [factor.T @ factor for factor in model.factors]
    kept = list(range(len(model.weights)))
    while kept:
        losses = _losses(model.weights[kept], [gram[np.ix_(kept, kept)] for gram in grams], refits)
        yield kept.pop(losses.argmin()), float(losses.min())


def _losses(weights: np.ndarray, grams: Arrays, refits: int) -> np.ndarray:
    """Return the energy lost with each component, once the others have made up for it.

    For all, the others refit one mode, which has a closed form. For the `refits` that overlap most,
    they refit all modes. Only that shows where three components are spread over two patterns.
    """
    rests = [np.prod(grams[:mode] + grams[mode + 1 :], axis=0) for mode in range(len(grams))]
    inverses = np.linalg.inv(np.array(rests) + _RIDGE * np.eye(len(weights)))
    overlaps = np.diagonal(inverses, axis1=1, axis2=2).max(axis=0)
    losses = np.square(weights) / overlaps
    suspects = np.argsort(-overlaps, kind="stable")[:refits]
    losses[suspects] = np.minimum(losses[suspects], _refit_losses(weights, grams, suspects))
    return losses


def _refit_losses(weights: np.ndarray, grams: Arrays, dropped: np.ndarray) -> np.ndarray:
    """Fit the model by its other components, for each of `dropped`, and return the errors.

    This is ALS on the model itself. New columns are mixtures of the old, so Gram matrices suffice.
    """
    identity = np.eye(len(weights))
    mixtures = [identity * (1 - identity[dropped, None, :])] * len(grams)
    for _, mode in itertools.product(range(_REFIT_SWEEPS), range(len(grams))):
        others = [other for other in range(len(grams)) if other != mode]
        with_old = [grams[other] @ mixtures[other] for other in others]
        with_new = [
            mixtures[other].swapaxes(1, 2) @ dots
            for other, dots in zip(others, with_old, strict=True)
        ]
        target = weights[:, None] * np.prod(with_old, axis=0)
        fitted = np.linalg.solve(
            np.prod(with_new, axis=0) + _RIDGE * identity, target.swapaxes(1, 2)
        ).swapaxes(1, 2)
        dots = grams[mode] @ fitted
        lengths = np.sqrt(np.abs((fitted * dots).sum(axis=1, keepdims=True)))
        mixtures[mode] = fitted / np.where(lengths > 0, lengths, 1.0)
    return weights @ np.prod(grams, axis=0) @ weights - (dots * target).sum(axis=(1, 2))
