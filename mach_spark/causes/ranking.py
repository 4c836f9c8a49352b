"""Turn the series' changes into scores, and into tables of series and hosts with their reasons.

    score of a series = surprise * (its change / the sum of all hosts' changes in its metric) ** 0.5
    score of a host   = the sum of its ten highest

The share sets a host that changed alone above those that all moved with it, and a busy host's
change above an idle one's flicker.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mach_spark import words
from mach_spark.causes import constants
from mach_spark.causes.reasons import word_reasons
from mach_spark.causes.rows import FIELDS
from mach_spark.errors import InputError
from mach_spark.monitor.detector.window import Roles
from mach_spark.tensor.layout import Layout

_FIELD_OF_KIND = {"change": "values", "zero": "activity", "silent": "presence"}
_NEW_SCORE = 1.0  # A new series has nothing to compare with, and counts as a typical change.


@dataclass(frozen=True)
class Ranking:
    """Series and hosts, most changed first. Their columns are the modes and then `FIELDS`."""

    series: pd.DataFrame
    hosts: pd.DataFrame  # each with its first series
    numbers: np.ndarray  # of the series, in their order
    notes: tuple[str, ...]


def find_host(layout: Layout, label: Any) -> int:
    """Return the index of a host, which may be given as text whatever the labels' type."""
    mode = Roles.of(layout).host
    if mode is None:
        raise InputError(f"the modes {', '.join(layout.names)} have no hosts; leave out `--host`")
    axis = layout.axes[mode]
    names = axis.text()
    if str(label) not in names:
        known = words.some([repr(name) for name in names])
        raise InputError(f"`--host` names no {axis.name} of the data: {label!r}; there are {known}")
    return names.index(str(label))


def rank(records: np.ndarray, layout: Layout, host: int | None) -> Ranking:
    """Rank the records of `compare_series`. With a `host`, keep only its part of the ranking."""
    roles = Roles.of(layout)
    modes = [mode for mode in range(len(layout.axes)) if mode != roles.time]
    positions = np.unravel_index(records["number"], [layout.shape[mode] for mode in modes])
    index = dict(zip(modes, positions, strict=True)) | {roles.time: records["peak"]}
    hosts = np.zeros(len(records), np.int64) if roles.host is None else index[roles.host]
    metrics = np.zeros(len(records), np.int64)
    for mode in roles.inner:
        metrics = metrics * layout.shape[mode] + index[mode]
    scores, kinds, baselines = _score(records, np.unique(metrics, return_inverse=True)[1])

    # Scores that differ by rounding alone tie, and then keep the order of their labels.
    order = np.argsort(-scores.astype(np.float32), kind="stable")
    if host is not None:
        order = order[hosts[order] == host]
    if not len(order):
        raise InputError("the `--host` has no data in or near the range")
    records = records[order]
    fields = {
        "score": scores[order],
        "kind": kinds[order],
        "value": records["values"]["value"],
        "before": records["values"]["before"]["baseline"],
        "usual": records["values"]["usual"]["baseline"],
        "reason": word_reasons(records, kinds[order], baselines[order]),
    }
    labels = {axis.name: axis.at(index[mode][order]) for mode, axis in enumerate(layout.axes)}
    series = pd.DataFrame(labels | {_field_name(name, layout): fields[name] for name in FIELDS})
    if zone := layout.time_axis.zone:
        times = series[layout.time_axis.name]
        series[times.name] = times.dt.tz_localize("UTC").dt.tz_convert(zone)
    by_host = _by_host(series, hosts[order], _field_name("score", layout))
    by_host = by_host.iloc[:0] if roles.host is None else by_host
    return Ranking(series, by_host, records["number"], _notes(scores[order], kinds[order]))


def _field_name(name: str, layout: Layout) -> str:
    """Return the column of one of `FIELDS`, which gives way to a mode of its name."""
    while name in layout.names:
        name += "_"
    return name


def _score(records: np.ndarray, metrics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each series' highest score, with the kind and the baseline that give it.

    `metrics` number the series that hosts have in common.
    """
    is_known = ~records["is_later"]
    is_new = ~is_known & ~np.isnan(records["values"]["value"])
    candidates = {
        ("none", "before"): np.zeros(len(records)),
        ("new", "before"): np.where(is_new, _NEW_SCORE, 0.0),
    }
    for kind, field in _FIELD_OF_KIND.items():
        for baseline, weight in [("before", 1.0), ("usual", constants.OLD_NEWS)]:
            departure = records[field][baseline]
            counted = is_known & (departure["change"] > 0)
            if kind != "change":  # A return from silence or from zero is no trouble.
                counted &= records[field]["value"] < departure["baseline"]
            if kind == "zero":  # Nor is a return to it.
                counted &= records[field]["usual"]["baseline"] > 0
            change = np.where(counted, departure["change"], 0.0)
            totals = np.bincount(metrics, change)[metrics]
            share = np.divide(change, totals, out=np.zeros(len(change)), where=counted)
            score = weight * departure["surprise"] * share**constants.SHARE_POWER
            candidates[kind, baseline] = np.where(counted, score, 0.0)
    scores = np.array(list(candidates.values()))
    kinds, baselines = np.array(list(candidates), object)[scores.argmax(axis=0)].T
    return scores.max(axis=0), kinds, baselines


def _by_host(series: pd.DataFrame, hosts: np.ndarray, score: str) -> pd.DataFrame:
    place = series.groupby(hosts).cumcount().to_numpy()
    leading = place < constants.LEADING_SERIES
    totals = np.bincount(hosts[leading], series[score].to_numpy()[leading])[hosts[place == 0]]
    firsts = series[place == 0].assign(**{score: totals})
    return firsts.iloc[np.argsort(-totals.astype(np.float32), kind="stable")].reset_index(drop=True)


def _notes(scores: np.ndarray, kinds: np.ndarray) -> tuple[str, ...]:
    if new := np.count_nonzero(kinds == "new"):
        verb = "is" if new == 1 else "are"
        return (f"{new:,} series {verb} new in the range, with nothing earlier to compare with",)
    return () if scores.any() else ("no series changed in the range",)
