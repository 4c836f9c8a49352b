"""What the detector takes as normal, which is stored with a model."""

from dataclasses import dataclass

import numpy as np

from mach_spark.storage.layouts import cells_array, cells_table
from mach_spark.storage.stored_format import Header, NamedTables


@dataclass(frozen=True, eq=False)
class Baseline:
    """Each series' usual residual. Arrays have the model's shape, with length 1 in time.

    `thresholds` has an alert level for each set of modes that scores can be taken per.
    """

    centre: np.ndarray
    spread: np.ndarray
    counts: np.ndarray  # of the residuals behind the two, less what was forgotten
    thresholds: dict[tuple[int, ...], float]
    steps: int  # that it was learnt from


def dump_baseline(baseline: Baseline, header: Header, tables: NamedTables) -> None:
    levels = [{"per": per, "level": level} for per, level in baseline.thresholds.items()]
    header["baseline"] = {"steps": baseline.steps, "thresholds": levels}
    tables["baseline"] = cells_table(
        centre=baseline.centre, spread=baseline.spread, count=baseline.counts
    )


def parse_baseline(header: Header, tables: NamedTables) -> Baseline | None:
    if "baseline" not in header:
        return None
    levels = {tuple(item["per"]): item["level"] for item in header["baseline"]["thresholds"]}
    centre, spread, counts = (
        cells_array(tables["baseline"], n) for n in ("centre", "spread", "count")
    )
    return Baseline(centre, spread, counts, levels, header["baseline"]["steps"])
