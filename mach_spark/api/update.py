"""Keep a model current."""

from datetime import timedelta
from typing import Any, Unpack

from mach_spark.models.base import Model
from mach_spark.monitor.update import UpdateResult, update_model, update_saved
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike


@documented
def update(
    model: Model | PathLike,
    data: Any,
    *,
    forget: float | None = 1.0,
    p: float | str | None = None,
    seed: int | None = 0,
    max_rank: int | None = None,
    threshold: float | None = None,
    normal_after: int | str | timedelta | None = None,
    **options: Unpack[JobKeywords],
) -> UpdateResult:
    """Fold new data into a model. Entries that the model may hold already are left out.

    Parameters
    ----------
    model
        A saved model is replaced, while a `Model` object stays as it is.
    data
        As for `decompose`. It is read with the options that the model remembers.
    forget
        Each new window multiplies the weight of all earlier steps by this.
    p
        The share of a large window's entries that its fit starts on. Default: "auto".
    seed
        Of that sample.
    max_rank
        How far ranks may rise to keep the `max_error` that the model was fitted with. Default:
        twice the first ranks, and at least 16.
    threshold
        That the data was scored with, so that the same incidents stay open. Default: 2.
    normal_after
        The steps, or a duration such as "12h", that a change must last to become the new normal.
        The model remembers it. Default: 96 steps.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> table = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}
    >>> rows = pd.read_parquet("fleet")
    >>> model = mach_spark.decompose(rows[rows.time < "2024-01-02"], (3, 3, 4), **table)
    >>> model.shape, mach_spark.update(model, rows[rows.time >= "2024-01-02"]).model.shape
    ((8, 4, 288), (8, 4, 600))
    """
    keywords = {**locals(), **options}
    with start_runtime(from_keywords(RunOptions, options), data, model) as runtime:
        if isinstance(model, Model):
            return update_model(runtime, model, data, keywords)
        return update_saved(runtime, runtime.locate(model), data, keywords)
