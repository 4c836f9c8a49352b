"""Fit one Tucker model to an old one plus a window of data.

As in dynamic tensor analysis (Sun, Tao and Faloutsos, KDD 2006), a faded summary stands in for the
old data. Here it is the old model, whose steps outside the window shrink to as many rows as it has
time components. HOOI runs on those rows and the window's, however long the history is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.prior import Prior
from mach_spark.decomposition.tucker.hooi import SWEEPS, iterate
from mach_spark.decomposition.tucker.masked import normal_equations, residual_energy
from mach_spark.decomposition.tucker.ranks import Ranks, check_model_memory, working_ranks
from mach_spark.decomposition.window import Window
from mach_spark.distributed.matrix import DriverMatrix, Matrix
from mach_spark.distributed.projection import project
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.tucker import TuckerModel
from mach_spark.models.tucker_form import Tucker, canonical, contracted, expanded, with_orthonormal
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.norms import accuracy_of, energy
from mach_spark.tensor.products import predict, projection_width

_EXACT_SWEEPS = 2  # after those on a sample
_FILLING_ROUNDS = 5


def update_tucker(
    model: Model, growth: Growth, window: Window, weights: np.ndarray, held: bool
) -> Model:
    """`held` keeps the patterns. Projections of a step's parts add up, while fits to them don't."""
    assert isinstance(model, TuckerModel)
    ranks = _ranks(window.tensor.engine, model, growth)
    fit, tensor, working = model.fit, window.tensor, ranks.working
    lengths = [*growth.layout.shape]
    lengths[window.time] = tensor.shape[window.time] + working[window.time]
    largest = max(length * projection_width(working, m) for m, length in enumerate(lengths))
    tensor.engine.budget.check_memory(3 * FLOAT * largest, "the update", "give a shorter window")

    # In units of the whole norm, no square overflows.
    norm = math.hypot(fit.norm, tensor.norm)
    sample = window.sample and window.sample.scaled(1 / norm)
    window = replace(window, tensor=tensor.scaled(1 / norm), sample=sample)
    old = contracted(model.core / norm, model.matrices)

    def fold(known: Tucker, rest: Window) -> Tucker:
        if held:
            return projected(known, rest, known, working)
        return fold_in(known, rest, weights, working)

    if fit.missing == "ignore":
        missed = (max(1 - fit.accuracy, 1e-6) * fit.norm / norm) ** 2
        new = fold(*filled(old, growth, window, missed / fit.entries))
        accuracy = 1 - math.sqrt(missed + residual_energy(window.tensor, new.at(window.positions)))
    else:
        new = fold(padded(old, growth), window)
        accuracy = accuracy_of(energy(new.core), 1.0)
    new = canonical(Tucker(new.core * norm, new.factors), ranks.uncompressed)
    core, matrices = expanded(new, ranks.uncompressed)
    record = replace(fit, norm=norm, accuracy=accuracy, entries=fit.entries + tensor.entries)
    return replace(model, core=core, matrices=matrices, fit=record)


def _ranks(engine: Engine, model: Model, growth: Growth) -> Ranks:
    pairs = zip(model.ranks, model.matrices, strict=True)
    shape = growth.layout.shape
    ranks = working_ranks(["all" if matrix is None else rank for rank, matrix in pairs], shape)
    check_model_memory(engine, shape, ranks)
    return ranks


def fold_in(old: Tucker, window: Window, weights: np.ndarray, ranks: Sequence[int]) -> Tucker:
    """Approximate old + window, where each step's squared error counts by its weight.

    The factors of `old` have the widened lengths, and need not be orthonormal.
    """
    time, steps = window.time, window.positions[window.time]
    roots = np.sqrt(np.nan_to_num(weights))
    faded = old.factors[time] * roots[:, None]
    summary = np.linalg.qr(np.delete(faded, steps, axis=0), mode="r")
    stacked = Tucker(old.core, _replaced(old.factors, time, np.vstack([faded[steps], summary])))
    inner = replace(window, positions=_replaced(window.positions, time, np.arange(len(steps))))
    scales = roots[steps].reshape([-1 if mode == time else 1 for mode in range(old.core.ndim)])

    def projector(tensor: Tensor) -> functools.partial[Matrix]:
        if (scales != 1).any():
            tensor = tensor.map(lambda b: b.with_values(b.values * b.look_up(scales)))
        return functools.partial(_projection, stacked, replace(inner, tensor=tensor))

    exact = projector(window.tensor)
    rough = exact if window.sample is None else projector(window.sample)
    factors = [_start(factor, rank) for factor, rank in zip(stacked.factors, ranks, strict=True)]
    factors[time] = rough(factors, time).left_singular(factors[time].shape[1])
    whole = stacked
    for mode in range(old.core.ndim):
        whole = with_orthonormal(whole, mode)[0]
    norm = float(np.sqrt(energy(whole.core) + window.tensor.norm**2)) or 1.0
    if window.sample is not None:
        factors = iterate(rough, factors, norm)[0].factors
    sweeps = SWEEPS if window.sample is None else _EXACT_SWEEPS
    return projected(old, window, iterate(exact, factors, norm, sweeps=sweeps)[0], ranks)


def projected(old: Tucker, window: Window, onto: Tucker, ranks: Sequence[int]) -> Tucker:
    """Every step of old + window, on the patterns that the time components of `onto` stand for."""
    (core, factors), time, steps = onto, window.time, window.positions[window.time]
    patterns = np.linalg.qr(dense.unfold(core, time).T)[0]
    patterns = dense.orthonormal(patterns, min(len(patterns), ranks[time]))
    rows = old.factors[time] @ (_turned(old, factors, time) @ patterns)
    rows[steps] += _times(window, factors, time, patterns)
    core = dense.fold(patterns.T, time, core.shape)
    return _with_rank(Tucker(core, _replaced(factors, time, rows)), time, ranks[time])


def padded(model: Tucker, growth: Growth) -> Tucker:
    """Where absent cells are zero, so is the past of a new label."""
    return Tucker(model.core, [growth.rows(f, mode, 0.0) for mode, f in enumerate(model.factors)])


def filled(model: Tucker, growth: Growth, window: Window, noise: float) -> tuple[Tucker, Window]:
    """Where absent cells are missing, the model's guess stands in for them.

    Gives the model with rows fitted for new steps and labels, and what it leaves of the window.
    """
    priors = [Prior.of(factor, noise) for factor in model.factors]
    factors = [growth.rows(f, mode, priors[mode].mean) for mode, f in enumerate(model.factors)]
    wider = Tucker(model.core, factors)
    new = [np.isin(own, growth.added(mode)) for mode, own in enumerate(window.positions)]
    modes = sorted((m for m, own in enumerate(new) if own.any()), key=lambda m: m != window.time)
    for mode in modes * (_FILLING_ROUNDS if len(modes) > 1 else 1):
        systems = normal_equations(window.tensor, wider.at(window.positions), mode)[new[mode]]
        factors[mode][window.positions[mode][new[mode]]] = priors[mode].solve(systems)[0]
    view = wider.at(window.positions)
    rest = window.tensor.map(lambda b: b.with_values(b.values - predict(b, *view)))
    return wider, replace(window, tensor=rest, sample=None)


def _projection(old: Tucker, window: Window, factors: list[np.ndarray], mode: int) -> Matrix:
    total = old.factors[mode] @ _turned(old, factors, mode)
    total[window.positions[mode]] += _times(window, factors, mode, None)
    return DriverMatrix(window.tensor.engine, total)


def _turned(old: Tucker, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """The unfolding of the old core, with all other modes in terms of the new factors."""
    pairs = enumerate(zip(old.factors, factors, strict=True))
    turns = [None if other == mode else before.T @ after for other, (before, after) in pairs]
    return dense.unfold(dense.multiply(old.core, turns), mode)


def _times(
    window: Window, factors: Sequence[np.ndarray], mode: int, weights: np.ndarray | None
) -> np.ndarray:
    pairs = enumerate(zip(factors, window.positions, strict=True))
    own = [factor[:0] if other == mode else factor[index] for other, (factor, index) in pairs]
    [matrix] = project(window.tensor, own, [mode])
    try:
        if weights is None and isinstance(matrix, DriverMatrix):
            return matrix.array
        return matrix.times(np.eye(matrix.width) if weights is None else weights)
    finally:
        matrix.release()


def _start(factor: np.ndarray, rank: int) -> np.ndarray:
    """The old factor. Rows of zeros would stay so in a window that has only their labels."""
    empty, start = ~factor.any(axis=1), factor.copy()
    draws = np.random.default_rng(0).standard_normal(start[empty].shape)
    start[empty] = draws / np.sqrt(len(factor))
    rank = min(rank, len(factor))
    return dense.orthonormal(np.linalg.qr(start)[0][:, :rank], rank)


def _with_rank(model: Tucker, mode: int, rank: int) -> Tucker:
    """With an orthonormal factor of `rank` columns, even if the core has no use for them all."""
    core, factors = with_orthonormal(model, mode)[0]
    wider = dense.orthonormal(factors[mode], rank)
    return Tucker(
        dense.mode_product(core, factors[mode].T @ wider, mode), _replaced(factors, mode, wider)
    )


def _replaced(arrays: Sequence[np.ndarray], mode: int, array: np.ndarray) -> list[np.ndarray]:
    return [array if other == mode else own for other, own in enumerate(arrays)]
