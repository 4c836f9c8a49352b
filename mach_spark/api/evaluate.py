"""Measure a model against data, against another model, and against the paper's bound."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.engine.progress import step
from mach_spark.engine.tensor import Tensor
from mach_spark.errors import InputError
from mach_spark.io.access import PathLike
from mach_spark.io.inputs import opened, options_like
from mach_spark.options import RunOptions, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.coin import Coin
from mach_spark.tensor.products import predict
from mach_spark.tucker.align import Aligned, align, read_raw
from mach_spark.tucker.bound import Bound, theorem_one
from mach_spark.tucker.compare import Agreement, compare
from mach_spark.tucker.fit import safe_scale
from mach_spark.tucker.form import Tucker, contracted, energy
from mach_spark.tucker.model import Model
from mach_spark.tucker.store import as_model


@dataclass(frozen=True)
class Evaluation:
    accuracy: float
    error: float  # ||X - model||
    norm: float  # ||X||
    entries: int
    absent: int
    duplicates: int
    skipped: int
    left_out: int  # entries at labels that the model doesn't have
    unknown: dict[str, list[str]]
    against: list[Agreement] | None = None
    bound: Bound | None = None


def evaluate(
    model: Model | PathLike,
    data: Any,
    *,
    against: Model | PathLike | None = None,
    bound: bool = False,
    **options: Any,
) -> Evaluation:
    """The model's accuracy on `data`, which is read with the options that the model remembers.

    It is taken over the labels that both have. Entries at other labels are counted and named.
    """
    with running(take(RunOptions, options), data, model, against) as runtime:
        model = as_model(model, runtime)
        table = options_like(model.layout, options)
        refuse_unknown(options)
        agreement = None if against is None else compare(model, as_model(against, runtime))
        with opened(runtime, data, table, remembered=True) as reading:
            raw, intake = read_raw(runtime.routes, reading, model.layout, "memory")
            aligned = _widened(align(raw, reading.layout, model.layout), model)
            scale = safe_scale(model.fit.norm)
            tensor = aligned.tensor.scaled(scale)
            with step("measuring the accuracy"):
                error, norm = _error_and_norm(tensor, model, aligned.positions, scale)
            if not norm:
                raise InputError(f"{reading.place} is all zero, so accuracy has no meaning")
            theorem = None
            if bound:
                with step("working out Theorem 1"):
                    ranks = np.minimum(model.ranks, tensor.shape).tolist()
                    theorem = theorem_one(tensor, ranks, Coin(model.fit.p, model.fit.seed), scale)
    counts = tensor.entries, intake.absent, intake.duplicates, intake.skipped, aligned.left_out
    sizes = 1 - error / norm, error / scale, norm / scale
    return Evaluation(*sizes, *counts, aligned.unknown, agreement, theorem)


def _widened(aligned: Aligned, model: Model) -> Aligned:
    """Index columns don't say where a mode ends, so it is taken to end where the model's does."""
    modes = zip(aligned.axes, aligned.positions, model.shape, strict=True)
    positions = [np.arange(n) if axis.labels is None else own for axis, own, n in modes]
    tensor = replace(aligned.tensor, shape=tuple(map(len, positions)))
    return replace(aligned, tensor=tensor, positions=positions)


def _error_and_norm(
    tensor: Tensor, model: Model, positions: list[np.ndarray], scale: float
) -> tuple[float, float]:
    core, factors = contracted(model.core * scale, model.matrices)
    rows = [factor[own] for factor, own in zip(factors, positions, strict=True)]
    with tensor.routes.engine.broadcast(Tucker(core, rows)) as shared:

        def add(sums: np.ndarray, block: Block) -> None:
            expected = block.with_values(predict(block, *shared())).values
            sums += energy(block.values - expected), energy(block.values), energy(expected)

        residual, total, covered = tensor.total((3,), add)
    if model.fit.missing == "zero" and tensor.entries < math.prod(tensor.shape):
        # In absent cells the error is the model's own value.
        everywhere = np.vdot(core, dense.multiply(core, [own.T @ own for own in rows]))
        residual += max(0.0, everywhere - covered)
    return math.sqrt(residual), math.sqrt(total)
