"""Undo the last windows of a monitoring job."""

from dataclasses import dataclass
from typing import Unpack

from mach_spark.api.detect import redraw
from mach_spark.models.base import Model
from mach_spark.monitor.rollback import roll_back
from mach_spark.options.checks import from_keywords, whole_number
from mach_spark.options.keywords import RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike


@dataclass(frozen=True)
class RollbackResult:
    """What `rollback` has undone."""

    model: Model | None  # as it is now; None if the first window was undone too
    output: str
    # For each window, oldest first: the number of its `batch`, and its `start` and `end` as text.
    undone: list[dict[str, int | str | None]]
    undoable: int  # the windows that a further rollback could undo
    notes: tuple[str, ...]


@documented
def rollback(
    directory: PathLike, *, windows: int | None = 1, **options: Unpack[RunKeywords]
) -> RollbackResult:
    """Undo the last windows: the model, the scores and the incidents are as they were before.

    Parameters
    ----------
    directory
        The output of `detect`, or the checkpoint of a stream.
    windows
        How many to undo, up to seven. 0 undoes none, and puts back the model of the last one.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> rows = pd.read_parquet("fleet")
    >>> _ = mach_spark.detect(rows[rows.time < "2024-01-02"], "watch")
    >>> _ = mach_spark.detect(rows[rows.time >= "2024-01-02"], "watch")
    >>> result = mach_spark.rollback("watch")
    >>> result.model.shape, result.undone[0]["start"]
    ((8, 4, 288), '2024-01-02 00:00:00')
    """
    count = whole_number(1 if windows is None else windows, "`--windows`", 0)
    with start_runtime(from_keywords(RunOptions, options), directory) as runtime:
        location = runtime.locate(directory)
        done = roll_back(runtime, location, count, redraw)
    undone = [{"batch": w.number, "start": w.start, "end": w.end} for w in done.undone]
    return RollbackResult(done.model, str(location), undone, done.undoable, done.notes)
