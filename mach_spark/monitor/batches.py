"""A directory of scores that grows by one batch for each window, as in a stream and in `detect`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mach_spark.models.align import NothingKnown
from mach_spark.models.base import Model
from mach_spark.monitor.delivery import NewEntries
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import SCORES, write_scores
from mach_spark.monitor.scoring import no_scores, score_tensor
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import Header


def score_batch(
    model: Model,
    new: NewEntries | None,
    keywords: Mapping[str, Any],
    batch: Location,
    remark: Header,
    notes: tuple[str, ...],
) -> Scores:
    """Publish the scores of a window, in the place of any earlier attempt's.

    A window with nothing to score, such as a new host's first file, gets a batch without rows.
    """
    options, unknown = from_keywords(ScoreOptions, keywords), {}
    with publishing(batch, overwrite=True, marker=SCORES.marker) as partial:
        try:
            if new is not None:
                return score_tensor(model, new.tensor, new.layout, options, partial, remark, notes)
        except NothingKnown as strange:
            unknown = strange.unknown
            notes += ("nothing was scored, as the model knows none of the window's series",)
        scores = replace(no_scores(model, options, unknown), notes=notes)
        write_scores(partial, scores, remark)
        return scores
