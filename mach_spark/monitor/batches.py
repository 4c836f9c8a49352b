"""A directory of scores that grows by one batch for each window, as in a stream and in `detect`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.delivery import Delivery
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import SCORES
from mach_spark.monitor.scoring import Scored, no_scores, score_window
from mach_spark.monitor.update import UpdateResult, fold
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import Header


def score_and_fold(
    model: Model, delivery: Delivery, keywords: Mapping[str, Any]
) -> tuple[UpdateResult, Scored]:
    """Score what is new in a window and fold it in, with one pass of the detector."""
    options = from_keywords(ScoreOptions, keywords)
    if (new := delivery.new) is None:
        nothing = Scored(replace(no_scores(model, options), notes=delivery.notes))
        return fold(model, delivery, keywords), nothing
    growth = Growth.of(new.tensor.engine, model.layout, new.layout)
    scored = score_window(model, growth, new.tensor, new.layout, options, delivery.notes)
    return fold(model, delivery, keywords, scored.observed), scored


def publish_batch(scored: Scored, batch: Location, remark: Header) -> Scores:
    """Publish the scores of a window, in the place of any earlier attempt's."""
    with publishing(batch, overwrite=True, marker=SCORES.marker) as partial:
        scored.write(partial, remark)
    return scored.summary
