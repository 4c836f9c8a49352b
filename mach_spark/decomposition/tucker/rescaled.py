"""A Tucker model of standardized data, carried over to new means and scales."""

import math

import numpy as np

from mach_spark.decomposition.window import Past, Rescaling
from mach_spark.engine.base import Engine
from mach_spark.models.tucker_form import Tucker, canonical, contracted
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import FLOAT


def rescaled(engine: Engine, model: Tucker, past: Past, time: int, *, zeros: bool) -> Tucker:
    """Exactly gain * model + level, with orthonormal factors and as many components as that takes.

    A gain for each series does not factor by modes, so the standardized modes are multiplied out.
    The other modes each get a constant component, which carries the level. With `zeros`, absent
    cells stay zero, and the level is the one that gives each series its true sum.
    """
    change = past.rescaling
    assert change is not None
    factors: list[np.ndarray | None] = []
    turns, constants = [], []
    for mode, factor in enumerate(model.factors):
        if mode in change.modes:
            factors.append(None)
            turns.append(factor.T)
            constants.append(np.ones(1))
        else:
            ones = past.seen if zeros and mode == time else np.ones(len(factor))
            basis, r = np.linalg.qr(np.column_stack([factor, ones]))
            factors.append(basis)
            turns.append(r[:, :-1].T)
            constants.append(r[:, -1])
    cells = math.prod(turn.shape[1] for turn in turns)
    engine.budget.check_memory(5 * FLOAT * cells, "rescaling the model", "lower the ranks")

    core, constant = dense.multiply(model.core, turns) * change.gain, math.prod(np.ix_(*constants))
    level = _level(core, np.asarray(constant), change) if zeros else change.shift
    return canonical(contracted(core + level * constant, factors))


def _level(core: np.ndarray, constant: np.ndarray, change: Rescaling) -> np.ndarray:
    others = tuple(mode for mode in range(core.ndim) if mode not in change.modes)
    sums = (core * constant).sum(others, keepdims=True)
    return (change.total - sums) / (np.square(constant).sum() or 1.0)


def error_gain(model: Tucker, change: Rescaling | None) -> float:
    """By how much the error of a model of the present cells grows with the change of scale."""
    if change is None:
        return 1.0
    pairs = list(enumerate(model.factors))
    values = dense.multiply(model.core, [f.T if m in change.modes else None for m, f in pairs])
    others = tuple(mode for mode, _ in pairs if mode not in change.modes)
    cells = math.prod(len(model.factors[mode]) for mode in others)
    # Each series had a mean square of 1, and what the model does not hold of that is its error.
    held = np.square(values).sum(others, keepdims=True) / cells
    missed = change.count * (change.gain > 0) * np.maximum(1 - held, 0)
    return math.sqrt(np.average(np.square(change.gain), weights=missed)) if missed.any() else 1.0
