"""How alike the factors of two models are."""

from dataclasses import dataclass

import numpy as np

from mach_spark.errors import InputError
from mach_spark.models.base import Model


@dataclass(frozen=True)
class Agreement:
    """One mode of two models, over the labels that they share."""

    mode: str
    rho: float  # Pearson correlation of the leading components, whose signs are arbitrary
    angles: list[float]  # principal angles between the factors' spans, in degrees, ascending


def shared_rows(model: Model, other: Model, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices, in each of two models, of the labels that both have in a mode."""
    if len(model.shape) != len(other.shape):
        raise InputError(f"the models have {len(model.shape)} and {len(other.shape)} modes")
    theirs = other.layout.axes[mode].find(model.layout.axes[mode].at())
    if (theirs < 0).all():
        raise InputError(f"the models share no label of mode {model.modes[mode]!r}")
    return np.flatnonzero(theirs >= 0), theirs[theirs >= 0]


def compare(model: Model, other: Model) -> list[Agreement]:
    """The agreement in every mode that both models compress."""
    found = []
    for mode, name in enumerate(model.modes):
        ours, theirs = shared_rows(model, other, mode)
        first, second = model.matrices[mode], other.matrices[mode]
        if first is not None and second is not None:
            a, b = first[ours], second[theirs]
            cosines = np.linalg.svd(np.linalg.qr(a)[0].T @ np.linalg.qr(b)[0], compute_uv=False)
            angles = np.degrees(np.arccos(cosines.clip(max=1.0)))
            found.append(Agreement(name, rho(a[:, 0], b[:, 0]), angles.tolist()))
    return found


def factor_match(model: Model, other: Model) -> float | None:
    """The factor match score of two CP models, from 0 to 1, or None unless both are CP.

    Two components match by the product of their cosines in all modes, over the shared labels. The
    score is its mean size under the best pairing. Weights don't count, and neither do the
    components that the larger model has left over.
    """
    if model.kind != "cp" or other.kind != "cp":
        return None
    from scipy.optimize import linear_sum_assignment

    matches = np.ones((model.ranks[0], other.ranks[0]))
    for mode in range(len(model.shape)):
        ours, theirs = shared_rows(model, other, mode)
        first = model.factors[mode][ours]
        second = other.factors[mode][theirs]
        lengths = np.outer(np.linalg.norm(first, axis=0), np.linalg.norm(second, axis=0))
        # A component that is zero on the shared labels matches nothing.
        matches *= np.abs(first.T @ second) / np.where(lengths > 0, lengths, 1.0)
    pairs = linear_sum_assignment(matches, maximize=True)
    return min(1.0, float(matches[pairs].mean()))


def rho(a: np.ndarray, b: np.ndarray) -> float:
    """The size of Pearson's correlation; of the cosine where a constant vector has none."""
    if min(a.std(), b.std()) > 1e-12:
        a, b = a - a.mean(), b - b.mean()
    return min(1.0, abs(float(a @ b)) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or 1.0))
