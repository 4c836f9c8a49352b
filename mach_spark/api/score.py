"""Find incidents in data."""

from typing import Any, Unpack

from mach_spark.models.base import Model
from mach_spark.models.store import as_model
from mach_spark.monitor.results import Scores
from mach_spark.monitor.scoring import score_in
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, Names, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike


@documented
def score(
    model: Model | PathLike,
    data: Any,
    *,
    output: PathLike | None = None,
    per: Names = None,
    threshold: float | None = None,
    **options: Unpack[JobKeywords],
) -> Scores:
    """Score new or training data against a model, and gather the incidents.

    Parameters
    ----------
    model
        A model, or its directory.
    data
        As for `decompose`. It is read with the options that the model remembers.
    output
        The directory for the rows of scores. Without it, they are the result's `table`.
    per
        The modes that a score is taken for. Default: time, and the first other mode that is not
        "metric".
    threshold
        The score to alert above. Default: the one that the model learnt.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> table = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}
    >>> model = mach_spark.decompose("fleet", (3, 3, 4), **table)
    >>> scores = mach_spark.score(model, "fleet")
    >>> scores.per, scores.rows
    (('host', 'time'), 4800)
    """
    run, keywords = (
        from_keywords(RunOptions, options),
        {**options, "per": per, "threshold": threshold},
    )
    with start_runtime(run, data, model, output) as runtime:
        location = None if output is None else runtime.locate(output)
        return score_in(
            runtime, as_model(model, runtime), data, keywords, location, overwrite=run.overwrite
        )
