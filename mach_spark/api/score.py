"""Find incidents in data."""

from datetime import timedelta
from typing import TYPE_CHECKING, Any, Unpack

from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.models.store import as_model
from mach_spark.monitor.results import Scores
from mach_spark.monitor.scoring import score_in, score_to_frame
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, Names, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import is_spark_frame, start_runtime
from mach_spark.storage.location import PathLike

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@documented
def score(
    model: Model | PathLike,
    data: Any,
    *,
    output: PathLike | None = None,
    per: Names = None,
    threshold: float | None = None,
    normal_after: int | str | timedelta | None = None,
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
        The score to alert above. Ordinary data scores about 1. Default: 2.
    normal_after
        The steps, or a duration such as "12h", that a change must last to become the new normal.
        Default: what the last update was given, or 96 steps.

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
        {**options, "per": per, "threshold": threshold, "normal_after": normal_after},
    )
    with start_runtime(run, data, model, output) as runtime:
        location = None if output is None else runtime.locate(output)
        return score_in(
            runtime, as_model(model, runtime), data, keywords, location, overwrite=run.overwrite
        )


@documented
def score_frame(
    model: Model | PathLike,
    data: "DataFrame",
    *,
    per: Names = None,
    threshold: float | None = None,
    normal_after: int | str | timedelta | None = None,
    **options: Unpack[JobKeywords],
) -> "DataFrame":
    """Score a Spark DataFrame, and return the rows of scores as one, without collecting them.

    The result is computed and persisted; call its `unpersist` when you are done with it. For the
    incidents as well, call `score` with an `output`, and read that with Spark.

    Parameters
    ----------
    model
        A model, or its directory.
    data
        A Spark DataFrame. It is read with the options that the model remembers.
    per
        The modes that a score is taken for, as in `score`.
    threshold
        The score to alert above, as in `score`.
    normal_after
        How long a change must last to become the new normal, as in `score`.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> table = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}
    >>> model = mach_spark.decompose("fleet", (3, 3, 4), **table)
    >>> frame = spark.read.parquet(str(Path("fleet").resolve()))
    >>> mach_spark.score_frame(model, frame).columns
    ['host', 'time', 'score', 'alert', 'culprits']
    """
    if not is_spark_frame(data):
        raise InputError(
            f"score_frame takes a Spark DataFrame; give a {type(data).__name__} to score"
        )
    keywords = {**options, "per": per, "threshold": threshold, "normal_after": normal_after}
    with start_runtime(from_keywords(RunOptions, options), data, model) as runtime:
        return score_to_frame(runtime, as_model(model, runtime), data, keywords)
