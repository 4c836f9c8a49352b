"""From a table to its incidents and a report, in one call."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Unpack

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.progress import step
from mach_spark.ingest.guess import guess_options
from mach_spark.models.base import Model
from mach_spark.models.history import RankChange
from mach_spark.monitor.detect import Outputs, carry_on, start
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import batches_in
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, Names, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import exclusive, is_published, published, publishing

_REPORTED_WINDOWS = 200  # so that a run's time does not grow with the runs before it


@dataclass(frozen=True)
class DetectResult:
    """What one run of `detect` found in its window.

    A `repeated` window has nothing new. Its `scores` are those that it got the first time, or None
    if no earlier run had just that window. They are also None if all its rows have to wait.
    """

    model: Model
    scores: Scores | None
    output: str
    batch: str | None  # the directory of these scores
    report: str  # the path of the HTML file
    chosen: dict[str, Any]  # the keywords that a first run chose, as they could be given
    warm_up: int  # the steps that were learnt from and not scored
    entries: int  # that were scored and folded in
    late: int
    repeated: bool
    rank_change: RankChange | None
    notes: tuple[str, ...]

    @property
    def incident_count(self) -> int:
        return 0 if self.scores is None else self.scores.incident_count

    @property
    def critical_count(self) -> int:
        return 0 if self.scores is None else self.scores.critical_count


@documented
def detect(
    data: Any,
    output: PathLike,
    *,
    per: Names = None,
    threshold: float | None = None,
    normal_after: int | str | timedelta | None = None,
    warm_up: int | str | timedelta | None = None,
    ranks: str | int | Iterable[int | str | None] | None = None,
    max_error: float | None = None,
    missing: str | None = None,
    max_rank: int | None = None,
    forget: float | None = 1.0,
    seed: int | None = 0,
    **options: Unpack[JobKeywords],
) -> DetectResult:
    """Find the incidents in a table, and draw a report. Call it again with each next window.

    The first run guesses the table options that are not given, and warms up on the table's first
    part. Every later step is scored from the steps before it.

    Parameters
    ----------
    data
        As for `decompose`.
    output
        The directory for `model`, `scores`, `incidents.parquet` and `report.html`. If it holds an
        earlier run, `data` is the next window, unless `overwrite` asks to start afresh.
    per
        The modes that a score is taken for. Default: time, and the first other mode that is not
        "metric".
    threshold
        The score to alert above. Later runs keep it. Default: 2.
    normal_after
        The steps, or a duration such as "12h", that a change must last to become the new normal.
        The model remembers it. Default: 96 steps.
    warm_up
        The steps, or a duration such as "2d", that a first run learns from and does not score.
        Default: a quarter of the table.
    ranks
        Of a first run's model, as for `decompose`. Default: "auto".
    max_error
        In place of `ranks`: the relative error that the model keeps, by changing its ranks.
    missing
        What absent cells mean to a first run's model, as for `decompose`.
    max_rank
        How far ranks may rise to keep `max_error`.
    forget
        Each new window multiplies the weight of all earlier steps in the model by this.
    seed
        Of the samples that large fits start on.

    Examples
    --------
    >>> _ = mach_spark.generate("monitoring", "fleet", shape=(8, 4, 600))
    >>> rows = pd.read_parquet("fleet")
    >>> first = mach_spark.detect(rows[rows.time < "2024-01-02"], "watch")
    >>> first.chosen["modes"], first.chosen["time_bucket"]
    (('host', 'metric', 'time'), '5min')
    >>> later = mach_spark.detect(rows[rows.time >= "2024-01-02"], "watch")
    >>> later.scores.rows, later.incident_count > 0
    (2496, True)
    """
    keywords = {**locals(), **options}
    run = from_keywords(RunOptions, options)
    with start_runtime(run, data, output) as runtime:
        directory = runtime.locate(output)
        outputs = Outputs.inside(directory)
        outputs.check(overwrite=run.overwrite)
        fresh = run.overwrite or not outputs.has_model()
        guess = guess_options(runtime, data, keywords) if fresh else None
        directory.mkdir()
        with exclusive(outputs.model):
            # Another run may have made the model while this one waited.
            if guess is None or (outputs.has_model() and not run.overwrite):
                outcome = carry_on(runtime, data, outputs, keywords)
            else:
                outcome = start(runtime, data, outputs, keywords, guess)
            update = outcome.update
            # Also after a repeated window, whose first run may have been killed before this.
            _redraw(update.model, directory.name, outputs)
    return DetectResult(
        model=update.model,
        scores=outcome.scores,
        output=str(directory),
        batch=None if outcome.batch is None else str(outcome.batch),
        report=str(outputs.report),
        chosen=outcome.chosen,
        warm_up=outcome.warm_up,
        entries=update.entries,
        late=update.late,
        repeated=not update.changed,
        rank_change=update.rank_change,
        notes=tuple(
            dict.fromkeys([*update.notes, *(outcome.scores.notes if outcome.scores else ())])
        ),
    )


def _redraw(model: Model, name: str, outputs: Outputs) -> None:
    from mach_spark.report.page import read_section, render

    if not (batches := batches_in(outputs.scores)):
        _publish(render(model, name, None, None).encode(), outputs.report)
        return
    with step("drawing the report"):
        scored = read_section(batches, _REPORTED_WINDOWS)
        pq.write_table(scored.summary.incident_table, table := pa.BufferOutputStream())
        _publish(table.getvalue().to_pybytes(), outputs.incidents)
        _publish(render(model, name, scored, None).encode(), outputs.report)


def _publish(data: bytes, file: Location) -> None:
    if not is_published(file) or published(file).read_bytes() != data:
        with publishing(file, overwrite=True) as partial:
            partial.write_bytes(data)
