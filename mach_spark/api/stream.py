"""Score and update as files arrive."""

from datetime import timedelta
from typing import Unpack

from mach_spark.monitor.stream import StreamResult, run_stream
from mach_spark.options.keywords import JobKeywords, Names, documented
from mach_spark.storage.location import PathLike


@documented
def stream(
    directory: PathLike,
    *,
    model: PathLike,
    checkpoint: PathLike,
    output: PathLike | None = None,
    once: bool | None = False,
    max_files: int | None = None,
    interval: int | None = 5,
    per: Names = None,
    threshold: float | None = None,
    normal_after: int | str | timedelta | None = None,
    forget: float | None = 1.0,
    p: float | str | None = None,
    seed: int | None = 0,
    max_rank: int | None = None,
    keep: int | str | timedelta | None = None,
    **options: Unpack[JobKeywords],
) -> StreamResult:
    """Score each batch of new files, then fold it into a saved model. Runs until interrupted.

    Parameters
    ----------
    directory
        Where whole files arrive.
    model
        The directory of the model to score against and to keep current.
    checkpoint
        The directory in which the stream remembers the files that it has handled.
    output
        The directory for the scores. Default: `checkpoint`/scores.
    once
        Handle the files that are there, then return.
    max_files
        The most files in one batch. Default: all that are new.
    interval
        The seconds between two looks for new files.
    per
        The modes that a score is taken for. Default: time, and the first other mode that is not
        "metric".
    threshold
        The score to alert above. Default: 2.
    normal_after
        The steps, or a duration such as "12h", that a change must last to become the new normal.
        The model remembers it. Default: 96 steps.
    forget
        Each new window multiplies the weight of all earlier steps by this.
    p
        The share of a large window's entries that its fit starts on. Default: "auto".
    seed
        Of that sample.
    max_rank
        How far ranks may rise to keep the `max_error` that the model was fitted with. Default:
        twice the first ranks, and at least 16.
    keep
        The steps, or a duration such as "30d", to keep. Older steps and scores are dropped, and so
        are hosts that have had no data since. Default: nothing is dropped.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> table = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}
    >>> first_day = pd.read_parquet("fleet").query("time < '2024-01-02'")
    >>> _ = mach_spark.decompose(first_day, (3, 3, 4), output="model", **table)
    >>> mach_spark.stream("fleet", model="model", checkpoint="state", once=True).model.shape
    (8, 4, 600)
    """
    return run_stream(directory, model, checkpoint, output, {**locals(), **options})
