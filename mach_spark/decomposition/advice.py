"""What a user should be told about a fit, and what to change."""

import math
from dataclasses import replace

from mach_spark import words
from mach_spark.models.base import Model
from mach_spark.options.fit import FitOptions

_POOR = 0.5
_SAMPLE_LOSS = 0.05
_WIDE_INTERVAL = 0.1
_DOMINANT = 0.9
_MOSTLY_FULL = 0.5


def advised(model: Model, options: FitOptions, projected: float | None = None) -> Model:
    """The model with advice added to its notes.

    `projected` is the accuracy that the same factors reach with an exact core, if known.
    """
    found = [_sampling(model, projected), _unsettled(model, options), _gaps(model, options)]
    notes = (*model.fit.notes, *filter(None, [*found, _dominant_metric(model)]))
    return replace(model, fit=replace(model.fit, notes=notes))


def _sampling(model: Model, projected: float | None) -> str | None:
    fit = model.fit
    if fit.p == 1 or (fit.method == "refined" and not fit.estimated):
        return None
    steps = ["use --method refined"] * (fit.method != "refined")
    steps += ["read the full data with more than one scan"] * fit.estimated
    change = f"{' and '.join(steps)}, or raise -p"
    if fit.accuracy <= 0:
        return f"this model is poor, no better than predicting zero everywhere; {change}"
    if projected is not None and projected - fit.accuracy > _SAMPLE_LOSS:
        return (
            f"sampling makes this model poor: these ranks reach {projected:.2f} or more; {change}"
        )
    if fit.accuracy < _POOR:
        return f"the accuracy is poor, for which the sample or the ranks may be too small; {change}"
    if fit.interval and fit.interval[1] - fit.interval[0] > _WIDE_INTERVAL:
        return "the estimate is rough; run `mach-spark evaluate` on the full data, or raise -p"
    return None


def _unsettled(model: Model, options: FitOptions) -> str | None:
    fit = model.fit
    if fit.converged:
        return None
    if options.max_error is not None:
        short = f"the error is {1 - fit.accuracy:.3g}, short of --max-error {options.max_error:g}"
        return f"{short}; raise --max-scans" if options.max_scans else f"{short}, at full ranks"
    by_scans = (fit.method == "refined" and fit.p < 1) or model.kind == "cp" or model.non_negative
    if by_scans and fit.missing == "zero":
        return f"stopped short after {fit.scans} scans, while still gaining; raise --max-scans"
    return "the solver stopped at its limit of sweeps, while still gaining a little"


def _gaps(model: Model, options: FitOptions) -> str | None:
    cells = math.prod(model.shape)
    share = model.fit.entries / cells
    if options.missing or model.layout.table.get("count") or not _MOSTLY_FULL <= share < 1:
        return None
    stand = "zero" if model.layout.scaling is None else "the mean"
    absent = words.plural(cells - model.fit.entries, "absent cell")
    return f"took {absent} of {cells:,} as {stand}; for unknown values, use --missing ignore"


def _dominant_metric(model: Model) -> str | None:
    modes = [mode for mode, name in enumerate(model.modes) if "metric" in name.lower()]
    if (
        model.layout.scaling is not None
        or model.non_negative
        or not modes
        or model.shape[modes[0]] < 2
    ):
        return None
    axis, shares = model.layout.axes[modes[0]], model.label_energies(modes[0])
    top = int(shares.argmax())
    if shares[top] <= _DOMINANT * shares.sum():
        return None
    return (
        f"{axis.text(slice(top, top + 1))[0]} holds {shares[top] / shares.sum():.1%} of the "
        f"energy, so the model says little of the rest; use --standardize {axis.name}"
    )
