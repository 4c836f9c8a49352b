"""From a table to its incidents and a report, in one call."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Unpack

from mach_spark.alerts.notifier import Delivery, Notifier
from mach_spark.api.repeat import repeat
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError, cleaning_up
from mach_spark.models.base import Model
from mach_spark.models.history import RankChange
from mach_spark.monitor.outcome import WindowOutcome
from mach_spark.monitor.places import Places
from mach_spark.monitor.process import process_window
from mach_spark.monitor.results import Scores
from mach_spark.monitor.state import StoredState
from mach_spark.options.alerts import AlertOptions
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import JobKeywords, Names, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.server import ServerOptions
from mach_spark.readers.prometheus.server import as_input
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import making_directory, publish_bytes


@dataclass(frozen=True)
class DetectResult:
    """What one run of `detect` found in its window.

    A `repeated` window has nothing new. Its `scores` are those that it got the first time, or None
    if no earlier run had just that window. They are also None if all its rows have to wait.

    `warnings` say that the run has watched little or nothing, that values differ from earlier ones,
    that a list was cut, or that a destination has failed. They also lead the `notes`.

    `failed` says that `fail_on` was met, for which the command exits with 3. Otherwise it exits
    with 1 if any events are `undelivered`. The next run sends those again.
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
    warnings: tuple[str, ...] = ()
    undelivered: int = 0
    delivery_warnings: tuple[str, ...] = ()  # those of `warnings` that are about destinations
    failed: bool = False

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
    query: str | Iterable[str] | None = None,
    since: str | timedelta | None = None,
    delay: str | timedelta | None = None,
    every: str | timedelta | None = None,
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
    keep: int | str | timedelta | None = None,
    alertmanager: str | None = None,
    webhook: str | None = None,
    textfile: PathLike | None = None,
    fail_on: str | None = None,
    **options: Unpack[JobKeywords],
) -> DetectResult:
    """Find the incidents in a table, and draw a report. Call it again with each next window.

    The first run guesses the table options that are not given, and warms up on the table's first
    part. Every later step is scored from the steps before it.

    Parameters
    ----------
    data
        As for `decompose`, or the URL of a Prometheus server.
    output
        The directory for `model`, `scores`, `incidents.parquet` and `report.html`. If it holds an
        earlier run, `data` is the next window, unless `overwrite` asks to start afresh.
    query
        PromQL for a server, or a list of queries. Later runs keep them, and read from where the
        last one ended.
    since
        How far back a first run reads from a server. Default: "14d".
    delay
        How long before now a server's samples are complete. Default: one step, up to five minutes.
    every
        A duration such as "5m": take the next window at that interval, and never return.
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
    keep
        The steps, or a duration such as "30d", to keep. Older steps and scores are dropped, and so
        are hosts that have had no data since. Default: nothing is dropped.
    alertmanager
        The URL of an Alertmanager, at which critical and warning incidents fire and resolve.
    webhook
        A URL to post the same events to, as JSON.
    textfile
        A file ending in .prom for node_exporter's collector: scores, open incidents and the time.
    fail_on
        "critical" or "warning": the result has `failed` if the window has an incident that severe.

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
    if every is None:
        return detect_once(**keywords)
    for result in repeat(detect_once, every, keywords):
        for warning in result.warnings:
            log.warning("%s", warning)
    raise AssertionError("the runs have no end")


def detect_once(data: Any, output: PathLike, **keywords: Any) -> DetectResult:
    """Take one window, and tell the destinations of alerts. The keywords are those of `detect`."""
    run = from_keywords(RunOptions, keywords)
    data = as_input(data, from_keywords(ServerOptions, keywords))
    notifier = Notifier(from_keywords(AlertOptions, keywords))
    with start_runtime(run, data, output) as runtime:
        places = Places.of_detect(runtime.locate(output))
        places.check_unclaimed(overwrite=run.overwrite)
        try:
            with making_directory(places.root):
                outcome = process_window(
                    runtime,
                    places,
                    data,
                    keywords,
                    overwrite=run.overwrite,
                    draw=redraw,
                    before_commit=notifier.before_commit,
                )
        except (InputError, OSError):
            with cleaning_up("send the alerts of earlier windows"):
                if places.head.exists():
                    notifier.deliver(places, succeeded=False)
            raise
        delivery = notifier.deliver(places, succeeded=True)
    return _result(places, outcome, delivery, notifier.fails(outcome.incidents))


def _result(
    places: Places, outcome: WindowOutcome, delivery: Delivery, failed: bool
) -> DetectResult:
    warnings = (*delivery.warnings, *outcome.warnings)
    update = outcome.update
    of_scores = outcome.scores.notes if outcome.scores else ()
    return DetectResult(
        model=update.model,
        scores=outcome.scores,
        output=str(places.root),
        batch=None if outcome.number is None else str(places.batch(outcome.number)),
        report=str(places.report),
        chosen=outcome.chosen,
        warm_up=outcome.warm_up,
        entries=update.entries,
        late=update.late,
        repeated=not update.changed,
        rank_change=update.rank_change,
        notes=tuple(dict.fromkeys([*warnings, *update.notes, *of_scores])),
        warnings=warnings,
        undelivered=delivery.undelivered,
        delivery_warnings=delivery.warnings,
        failed=failed,
    )


def redraw(state: StoredState) -> None:
    """Draw the report of `detect`'s directory."""
    from mach_spark.report.page import digest_section, render

    assert state.model is not None
    with step("drawing the report"):
        section = digest_section(state.digest, state.journal) if state.digest else None
        page = render(state.model, state.places.root.name, section, None)
        publish_bytes(state.places.report, page.encode())
