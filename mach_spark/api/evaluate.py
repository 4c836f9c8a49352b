"""Measure a model against data, against another model, and against the paper's bound."""

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from mach_spark.decomposition.tucker.bound import Bound, theorem_one
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.open import open_like
from mach_spark.models.align import Aligned, align, read_raw
from mach_spark.models.base import Model
from mach_spark.models.compare import Agreement, compare, factor_match
from mach_spark.models.residual import measure_residual
from mach_spark.models.store import as_model
from mach_spark.options.checks import from_keywords, parse_switch
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.tensor.norms import safe_scale
from mach_spark.tensor.sampling import HashSampler


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. `error` and `norm` are in the units of the fit.

    `rmse` and `mae` are in the data's own units, and cover the `entries` that the data lists. Cells
    that it leaves out are not among them, even where they are zeros to `accuracy`.
    """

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
    rmse: float = math.nan  # the root of the mean squared error
    mae: float = math.nan  # the mean absolute error
    factor_match: float | None = None  # from 0 to 1, if `against` and the model are both CP


@documented
def evaluate(
    model: Model | PathLike,
    data: Any,
    *,
    against: Model | PathLike | None = None,
    bound: bool = False,
    **options: Unpack[JobKeywords],
) -> Evaluation:
    """Measure a model's accuracy, RMSE and MAE on data, which is read as the model's own was.

    They are taken over the labels that both have. Entries at other labels are counted and
    named. `standardize` and `shape` may only repeat the model's own.

    Parameters
    ----------
    model
        A model, or its directory.
    data
        As for `decompose`.
    against
        A second model, whose factors are compared with this one's.
    bound
        Also work out Theorem 1 of the MACH paper.

    Examples
    --------
    >>> model = mach_spark.decompose(np.ones((4, 5, 6)), (1, 1, 1))
    >>> round(mach_spark.evaluate(model, 2 * np.ones((4, 5, 6))).accuracy, 3)
    0.5
    """
    with start_runtime(from_keywords(RunOptions, options), data, model, against) as runtime:
        model = as_model(model, runtime)
        if (bound := parse_switch(bound, "`--bound`")) and model.kind != "tucker":
            raise InputError(f"`--bound` is a theorem on plain Tucker models, not on {model.title}")
        other = None if against is None else as_model(against, runtime)
        agreement = None if other is None else compare(model, other)
        match = None if other is None else factor_match(model, other)
        with open_like(runtime, data, model.layout, options) as source:
            raw, loaded = read_raw(runtime.engine, source, model.layout, "memory")
            aligned = _widened(align(raw, source.layout, model.layout), model)
            scale = safe_scale(model.fit.norm)
            tensor = aligned.tensor.scaled(scale)
            with step("measuring the accuracy"):
                form = model.form(scale).at(aligned.positions)
                whole_energy = form.energy() if model.fit.missing == "zero" else None
                scaling = model.layout.scaling and model.layout.scaling.at(aligned.positions)
                error, norm, rmse, mae = measure_residual(tensor, form, scaling, whole_energy)
            if not norm:
                raise InputError(f"{source.place} is all zero, so accuracy has no meaning")
            theorem = None
            if bound:
                with step("working out Theorem 1"):
                    ranks = np.minimum(model.ranks, tensor.shape).tolist()
                    theorem = theorem_one(
                        tensor, ranks, HashSampler(model.fit.p, model.fit.seed), scale
                    )
    counts = tensor.entries, loaded.absent, loaded.duplicates, loaded.skipped, aligned.left_out
    sizes = 1 - error / norm, error / scale, norm / scale
    return Evaluation(
        *sizes, *counts, aligned.unknown, agreement, theorem, rmse / scale, mae / scale, match
    )


def _widened(aligned: Aligned, model: Model) -> Aligned:
    """Index columns don't say where a mode ends, so it is taken to end where the model's does."""
    modes = zip(aligned.axes, aligned.positions, model.shape, strict=True)
    positions = [np.arange(n) if axis.labels is None else own for axis, own, n in modes]
    tensor = replace(aligned.tensor, shape=tuple(map(len, positions)))
    return replace(aligned, tensor=tensor, positions=positions)
