"""The lines of a summary that say how well a model fills its gaps."""

from mach_spark.models.fit import Fit


def held_out_rows(fit: Fit) -> list[tuple[str, str]]:
    if fit.held_out is None:
        return []
    return [("held out", f"RMSE {fit.held_out.rmse:.4g}, against {fit.held_out.fitted_rmse:.4g}")]
