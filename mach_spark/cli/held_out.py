"""The lines of a summary that say how well a model fills its gaps."""

from mach_spark.models.fit import Fit


def held_out_rows(fit: Fit) -> list[tuple[str, str]]:
    """None for a model without gaps."""
    if fit.penalty is None:
        return []
    offsets = "; the model has offsets for each mode" if fit.offsets else ""
    rows = [("penalty", f"{fit.penalty:g}{offsets}")]
    held = fit.held_out
    if held is None:
        return [*rows, ("held out", "nothing, so the values in the gaps are untested")]
    shape = f"in runs along {' and '.join(held.along)}" if held.along else "one by one"
    least, most = map(_spelled, held.rmse_range)
    folds = "" if least == most else f" (folds from {least} to {most})"
    return [
        *rows,
        ("held out", f"accuracy {held.accuracy:.4f}, on {held.cells:,} cells hidden {shape}"),
        ("RMSE", f"{_spelled(held.rmse)} held out{folds}, {_spelled(held.fitted_rmse)} fitted"),
        ("", f"{held.mean_name} has {_spelled(held.mean_rmse)} held out"),
    ]


def _spelled(error: float) -> str:
    return f"{float(f'{error:.3g}'):,.10g}"
