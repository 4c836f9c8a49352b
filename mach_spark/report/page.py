"""Fill the report's template, which escapes every label."""

from __future__ import annotations

import base64
import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import numpy as np
from markupsafe import Markup

from mach_spark import __version__
from mach_spark.models.base import Model
from mach_spark.models.compare import Agreement, shared_rows
from mach_spark.models.curves import MOST_POINTS
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.incident_plots import MOST_CRITICAL_PLOTS
from mach_spark.monitor.journal import RECENT_WINDOWS, Journal, WindowRecord
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_spans import stored_spans
from mach_spark.monitor.score_store import SCORES, combined, read_scores
from mach_spark.report import model_plots, on_call, score_plots
from mach_spark.report.components import components, outlying, prominent
from mach_spark.report.heat_map import Overview, summarize_scores
from mach_spark.report.templating import template
from mach_spark.storage.location import Location
from mach_spark.tensor.arrow import to_numpy

_MOST_BARS = 12
_MOST_RANK_CHANGES = 10
_NO_SCORES = Overview(0, 0, [], None)


@dataclass(frozen=True)
class ScoresSection:
    summary: Scores
    overview: Overview
    windows: Sequence[WindowRecord]
    last_listed: Mapping[str, int]  # for each incident's id, the last window that has listed it
    left_out: int = 0  # earlier windows
    not_mapped: int = 0  # the first of the windows that are shown, which the heat map leaves out


@dataclass(frozen=True)
class Comparison:
    other: Model
    modes: list[Agreement]


def read_section(folders: list[Location]) -> ScoresSection:
    """Read one directory of scores, or consecutive batches."""
    summaries = [read_scores(folder) for folder in folders]
    summary = combined(summaries) if len(summaries) > 1 else summaries[0]
    windows = list(map(_window_of, itertools.count(), folders, summaries))
    last_listed = {
        incident.id: number
        for number, batch in enumerate(summaries)
        for incident in batch.all_incidents
    }
    overview = _NO_SCORES
    if summary.rows:
        overview = summarize_scores(stored_spans(folders, summary), summary.threshold)
    return ScoresSection(summary, overview, windows, last_listed)


def _window_of(number: int, folder: Location, summary: Scores) -> WindowRecord:
    """Return what a directory of scores says of its window. One from `score` has no such record."""
    header, _ = SCORES.read(folder, only=[])
    if "window" not in header:
        return WindowRecord(number, "", None, None, rows=summary.rows)
    with SCORES.parsing(folder):
        return WindowRecord(**header["window"] | {"number": number})


def digest_section(digest: Digest, journal: Journal) -> ScoresSection:
    """Return the section on a journal's recent windows."""
    windows = journal.windows[-RECENT_WINDOWS:]
    left_out = windows[0].number - journal.oldest
    if (spans := digest.spans) is None:
        return ScoresSection(replace(digest.summary, rows=0), _NO_SCORES, windows, {}, left_out)
    first_mapped = to_numpy(spans["window"]).min()
    not_mapped = [window for window in windows if window.rows and window.number < first_mapped]
    overview = summarize_scores(lambda: iter([spans]), digest.summary.threshold)
    return ScoresSection(
        digest.summary, overview, windows, digest.last_listed, left_out, len(not_mapped)
    )


def render(
    model: Model, name: str | None, scored: ScoresSection | None, comparison: Comparison | None
) -> str:
    time = model.layout.time_axis
    energies = model.component_energies()
    script = resources.files(__package__).joinpath("templates/filters.js").read_text("utf-8")
    return template(
        "report.html"
    ).render(
        script=Markup(script),
        script_hash=f"sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}",
        most_plots=MOST_CRITICAL_PLOTS,
        name=name,
        version=__version__,
        model=model,
        compression=model.compression(),
        clock=" UTC" if time.is_time and time.zone is None else "",  # A zone's times have offsets.
        rank_changes=model.history and model.history.rank_changes[::-1][:_MOST_RANK_CHANGES],
        modes=[_mode(model, mode, shares) for mode, shares in enumerate(energies)],
        scores=scored and _scores(model, scored),
        comparison=comparison and _comparison(model, comparison),
    )


def _mode(model: Model, mode: int, shares: np.ndarray) -> dict[str, Any]:
    shown = components(model, mode)
    axis, rows = shown.axis, prominent(shown.columns)
    bars = [(f"c{j}", share) for j, share in enumerate(shares[:_MOST_BARS].tolist(), 1)]
    if len(shares) > _MOST_BARS:
        bars.append((f"{len(shares) - _MOST_BARS:,} more", float(shares[_MOST_BARS:].sum())))
    largest = np.maximum(shown.columns.max(axis=0), -shown.columns.min(axis=0))
    tints = shown.columns[rows] / np.where(largest > 0, largest, 1)
    cells = np.stack([shown.columns[rows], tints], axis=-1).tolist()
    outliers, distances = outlying(shown)
    return {
        "shown": shown,
        "name": axis.name,
        "size": axis.size,
        "rank": "all" if shown.fibres else model.ranks[mode],
        "ends": axis.text(np.array([0, axis.size - 1])),
        "bars": [] if shown.fibres else bars,
        "curves": model_plots.curves(shown) if shown.is_curve else None,
        "scalogram": model_plots.scalogram(shown) if shown.details else None,
        "curve_count": min(model_plots.MOST_CURVES, len(shown.names)),
        "banded": axis.size > MOST_POINTS,
        "close_up": model_plots.has_close_up(shown),
        "loadings": list(zip(axis.text(rows), cells, strict=True)),
        "outliers": list(zip(axis.text(outliers), distances.tolist(), strict=True)),
        "scatter": model_plots.scatter(shown, outliers) if len(outliers) else None,
    }


def _scores(model: Model, scored: ScoresSection) -> dict[str, Any]:
    summary = scored.summary
    overview = scored.overview
    heat = overview.heat
    time = model.layout.time_axis
    period = heat and time.with_labels(heat.ends).text()
    return {
        "summary": summary,
        "who": " / ".join(name for name in summary.per if name != summary.time),
        "offenders": [offender for offender in overview.worst if offender.alerts],
        "hosts": overview.hosts,
        "alerting": overview.alerting,
        "left_out": scored.left_out,
        "not_mapped": scored.not_mapped,
        "period": period,
        "as_of": summary.as_of or (period and period[1]),
        "heat": heat,
        "heat_map": heat and score_plots.heat_map(heat, summary.threshold, time),
        "board": on_call.board(summary, scored.windows, scored.last_listed, model.layout),
    }


def _comparison(model: Model, comparison: Comparison) -> dict[str, Any]:
    other, plots = comparison.other, []
    names = [
        f"{which}: {fit.method}, p = {fit.p:.3g}"
        for which, fit in [("this model", model.fit), ("the other", other.fit)]
    ]
    for agreement in comparison.modes:
        mode = model.modes.index(agreement.mode)
        ours, theirs = shared_rows(model, other, mode)
        leading = model.factors[mode][ours, 0], other.factors[mode][theirs, 0]
        plots.append((agreement, len(ours), model_plots.agreement(*leading, *names)))
    return {"other": other, "plots": plots}
