"""Fit one Tucker model to an old one plus a window of data.

As in dynamic tensor analysis (Sun, Tao and Faloutsos, KDD 2006), a faded summary stands in for the
old data. Here it is the old model, whose steps outside the window shrink to as many rows as it has
time components. HOOI runs on those rows and the window's, however long the history is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mach_spark.decomposition.tucker.hooi import SWEEPS, cut_down, iterate
from mach_spark.decomposition.tucker.ranks import Ranks, check_model_memory, working_ranks
from mach_spark.decomposition.tucker.rescaled import error_gain, rescaled
from mach_spark.decomposition.tucker.tracking import onset, rank_caps, tracked
from mach_spark.decomposition.window import Window
from mach_spark.distributed.matrix import DriverMatrix, Matrix
from mach_spark.distributed.projection import project
from mach_spark.models.base import Model
from mach_spark.models.form import normal_equations, residual_energy
from mach_spark.models.growth import Growth
from mach_spark.models.history import RankChange
from mach_spark.models.prior import LEAST_NOISE, Prior
from mach_spark.models.tucker import TuckerModel
from mach_spark.models.tucker_form import Tucker, canonical, contracted, expanded, with_orthonormal
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import FLOAT, Shape, as_slice
from mach_spark.tensor.norms import accuracy_of, energy
from mach_spark.tensor.products import predict, projection_width

_EXACT_SWEEPS = 2  # after those on a sample, which may have missed a brief event
_FILLING_ROUNDS = 5


def update_tucker(
    model: Model, growth: Growth, window: Window, weights: np.ndarray, held: bool
) -> Model:
    """`held` keeps the patterns. Projections of a step's parts add up, while fits to them don't."""
    assert isinstance(model, TuckerModel)
    fit, engine, entries = model.fit, window.tensor.engine, window.tensor.entries
    pairs = zip(model.ranks, model.matrices, strict=True)
    ranks = working_ranks(["all" if m is None else r for r, m in pairs], growth.layout.shape)
    _check_memory(window, growth, ranks)

    # In units of the whole norm, no square overflows.
    norm = math.hypot(window.past.norm, window.tensor.norm) or fit.norm
    sample = window.sample and window.sample.scaled(1 / norm)
    window = replace(window, tensor=window.tensor.scaled(1 / norm), sample=sample)
    old = best = stored = contracted(model.core, model.matrices)
    if window.past.rescaling is not None:
        old = rescaled(engine, old, window.past, window.time, zeros=fit.missing == "zero")
        best = cut_down(engine, old, stored.core.shape) if held or fit.missing == "ignore" else old
    old, best = (Tucker(own.core / norm, own.factors) for own in (old, best))

    error_of: Callable[[Tucker], float]
    if fit.missing == "ignore":
        error = max(1 - fit.accuracy, 1e-6) * error_gain(stored, window.past.rescaling)
        missed = error * fit.norm / norm
        noise = max(fit.prior_weight * missed**2, LEAST_NOISE) / fit.entries
        known, rest = filled(best, growth, window, noise)
        patterns = known
        error_of = functools.partial(_masked_error, old, growth, window, missed)
    else:
        known = padded(old, growth)
        patterns = padded(best, growth) if held else known
        rest, error_of = _less_replaced(known, window), _projection_error

    def fold(working: Shape) -> Tucker:
        _check_memory(window, growth, replace(ranks, working=working))
        return fold_in(known, rest, weights, working)

    if held:
        new = projected(known, rest, patterns, ranks.working)
    elif fit.max_error is None:
        new = fold(ranks.working)
    else:
        changes = model.history.rank_changes if model.history else ()
        first = changes[0].before if changes else model.ranks
        caps = rank_caps(first, model.ranks, growth.layout.shape, window.max_rank)
        new = tracked(fold, error_of, ranks.working, caps, fit.max_error)
        model = _with_rank_change(model, growth, window, new)

    totals: dict[str, Any] = {"norm": norm, "entries": window.past.entries + entries}
    record = replace(fit, accuracy=1 - error_of(new), **totals)
    new = canonical(Tucker(new.core * norm, new.factors), ranks.uncompressed)
    core, matrices = expanded(new, ranks.uncompressed)
    return replace(model, core=core, matrices=matrices, fit=record)


def _check_memory(window: Window, growth: Growth, ranks: Ranks) -> None:
    engine, working, lengths = window.tensor.engine, ranks.working, [*growth.layout.shape]
    check_model_memory(engine, growth.layout.shape, ranks)
    lengths[window.time] = window.tensor.shape[window.time] + working[window.time]
    largest = max(length * projection_width(working, m) for m, length in enumerate(lengths))
    engine.budget.check_memory(3 * FLOAT * largest, "the update", "give a shorter window")


def _less_replaced(old: Tucker, window: Window) -> Window:
    """What must be added to the old model, for the sum to have the window's values."""
    if (replaces := window.replaces) is None:
        return window
    view = old.at(window.positions)

    def rest(block: Block) -> Block:
        if not (mask := replaces(block)).any():
            return block
        return block.with_values(block.values - mask * predict(block, *view))

    return replace(window, tensor=window.tensor.map(rest))


def _projection_error(new: Tucker) -> float:
    """It takes what the old model missed as lost, although the new patterns may hold some of it."""
    return 1 - accuracy_of(energy(new.core), 1.0)


def _masked_error(old: Tucker, growth: Growth, window: Window, missed: float, new: Tucker) -> float:
    """Of three parts: what the old model missed, what the new one loses of it, and the window's."""
    now = new.at(growth.old)
    turns = [before.T @ after for before, after in zip(old.factors, now.factors, strict=True)]
    lost = old.energy() - 2 * np.vdot(dense.multiply(old.core, turns), now.core) + now.energy()
    present = window.past.entries / math.prod(map(len, old.factors))
    own = residual_energy(window.tensor, new.at(window.positions))
    return math.sqrt(missed**2 + present * max(lost, 0.0) + own)


def _with_rank_change(
    model: TuckerModel, growth: Growth, window: Window, new: Tucker
) -> TuckerModel:
    if new.core.shape == model.ranks:
        return model
    time, steps = window.time, window.positions[window.time]
    step = steps[0]
    if (np.array(new.core.shape) > model.ranks).any():
        core, factors = padded(contracted(model.core, model.matrices), growth)
        patterns, rows = np.linalg.qr(dense.unfold(core, time).T)[0], new.factors[time][steps]
        whole, familiar = dense.unfold(new.core, time), _turned(new, factors, time) @ patterns
        novelty = np.square(rows @ whole).sum(axis=1) - np.square(rows @ familiar).sum(axis=1)
        step = steps[onset(novelty)]
    [when] = growth.layout.axes[time].text(np.array([step]))
    assert model.history is not None
    changes = (*model.history.rank_changes, RankChange(when, model.ranks, new.core.shape))
    return replace(model, history=replace(model.history, rank_changes=changes))


def fold_in(old: Tucker, window: Window, weights: np.ndarray, ranks: Sequence[int]) -> Tucker:
    """Approximate old + window, where each step's squared error counts by its weight.

    The factors of `old` have the widened lengths, and need not be orthonormal.
    """
    time = window.time
    start = [
        np.zeros((0, rank)) if mode == time else _start(factor, rank)
        for mode, (factor, rank) in enumerate(zip(old.factors, ranks, strict=True))
    ]
    sweeps = SWEEPS
    if window.sample is not None:
        start = _patterns(old, window.sampled(), weights, start, ranks[time], SWEEPS).factors
        sweeps = _EXACT_SWEEPS
    return projected(
        old, window, _patterns(old, window, weights, start, ranks[time], sweeps), ranks
    )


def _patterns(
    old: Tucker,
    window: Window,
    weights: np.ndarray,
    start: Sequence[np.ndarray],
    time_rank: int,
    sweeps: int,
) -> Tucker:
    """Return the core and the factors of `fold_in`, but for the rows of the time factor.

    `start` has the factors of the other modes that the sweeps begin with.
    """
    time = window.time
    steps = window.positions[time]
    roots = np.sqrt(np.nan_to_num(weights))
    stacked = Tucker(
        old.core, _replaced(old.factors, time, _stacked(old.factors[time], roots, steps))
    )
    scales = roots[steps].reshape([-1 if mode == time else 1 for mode in range(old.core.ndim)])
    weighted = window.tensor
    if (scales != 1).any():
        weighted = weighted.map(
            lambda block: block.with_values(block.values * block.look_up(scales))
        )
    positions = _replaced(window.positions, time, np.arange(len(steps)))
    inner = replace(window, tensor=weighted, positions=positions)
    projector = functools.partial(_projection, stacked, inner)
    norm = math.sqrt(stacked.energy() + window.tensor.norm**2) or 1.0
    start = _replaced(start, time, np.zeros((0, min(time_rank, len(stacked.factors[time])))))
    core, factors = iterate(projector, start, norm, sweeps=sweeps, first=time)[0]
    return Tucker(core, _replaced(factors, time, np.zeros((0, core.shape[time]))))


def _stacked(factor: np.ndarray, roots: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return a time factor's weighted rows at some steps, above a summary of all its others."""
    others = np.delete(np.arange(len(factor)), steps)
    summary = np.linalg.qr(factor[others] * roots[others, None], mode="r")
    stacked = np.zeros((len(steps) + len(summary), factor.shape[1]))
    filled = np.flatnonzero(
        np.count_nonzero(factor, axis=1)[steps]
    )  # Most steps of a window are new.
    stacked[filled] = factor[steps[filled]] * roots[steps[filled], None]
    stacked[len(steps) :] = summary
    return stacked


def projected(old: Tucker, window: Window, onto: Tucker, ranks: Sequence[int]) -> Tucker:
    """Every step of old + window, on the patterns that the time components of `onto` stand for."""
    (core, factors), time, steps = onto, window.time, window.positions[window.time]
    patterns = np.linalg.qr(dense.unfold(core, time).T)[0]
    patterns = dense.orthonormal(patterns, min(len(patterns), ranks[time]))
    rows = old.factors[time] @ (_turned(old, factors, time) @ patterns)
    rows[as_slice(steps)] += _times(window, factors, time, patterns)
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
        factors[mode][window.positions[mode][new[mode]]] = priors[mode].solve(systems).rows
    view = wider.at(window.positions)
    rest = window.tensor.map(lambda b: b.with_values(b.values - predict(b, *view)))
    return wider, replace(window, tensor=rest, sample=None)


def _projection(old: Tucker, window: Window, factors: list[np.ndarray], mode: int) -> Matrix:
    of_window = _times(window, factors, mode, None)
    total = old.factors[mode] @ _turned(old, factors, mode)
    total[as_slice(window.positions[mode])] += of_window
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
    own = [
        factor[:0] if other == mode else factor[as_slice(index)] for other, (factor, index) in pairs
    ]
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
    if factors[mode].shape[1] == rank:
        return Tucker(core, factors)
    wider = dense.orthonormal(factors[mode], rank)
    return Tucker(
        dense.mode_product(core, factors[mode].T @ wider, mode), _replaced(factors, mode, wider)
    )


def _replaced(arrays: Sequence[np.ndarray], mode: int, array: np.ndarray) -> list[np.ndarray]:
    return [array if other == mode else own for other, own in enumerate(arrays)]
