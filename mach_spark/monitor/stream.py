"""Score files as they arrive, and fold them into a model.

Spark gives each batch of files at least once, and the journal knows one that comes again.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mach_spark import words
from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.open import options_like
from mach_spark.models.base import MODEL, Model
from mach_spark.models.history import RankChange
from mach_spark.monitor.coverage import NOTHING
from mach_spark.monitor.places import Places
from mach_spark.monitor.process import StreamBatch, process_window
from mach_spark.monitor.results import Scores
from mach_spark.monitor.retention import Retention
from mach_spark.monitor.score_store import BATCH, SCORES, batches_in, combined
from mach_spark.monitor.scoring import checked_options
from mach_spark.monitor.state import read_present_model
from mach_spark.monitor.update import check_update
from mach_spark.monitor.watch import FileBatch, watch, watcher_session
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import RetentionOptions, WatchOptions
from mach_spark.options.run import RunOptions
from mach_spark.readers.base import FileList
from mach_spark.runtime import Runtime, start_runtime
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.names import is_hidden
from mach_spark.storage.output import check_output, exclusive

_LEASE_SECONDS = 120  # HDFS frees a dead process's lock after a minute.


@dataclass(frozen=True)
class StreamResult:
    """What one run of a stream did. `scores` is None if nothing was scored."""

    model: Model
    output: str
    batches: int = 0
    files: int = 0
    entries: int = 0  # that were folded in
    sampled: int = 0
    late: int = 0
    scores: Scores | None = None
    rank_changes: tuple[RankChange, ...] = ()
    warnings: tuple[str, ...] = ()  # as for `detect`, each with its batch's number


def run_stream(
    directory: PathLike,
    model: PathLike,
    checkpoint: PathLike,
    output: PathLike | None,
    keywords: Mapping[str, Any],
) -> StreamResult:
    watching, run = from_keywords(WatchOptions, keywords), from_keywords(RunOptions, keywords)
    uses = directory, model, checkpoint, output
    with start_runtime(run, *uses) as runtime:
        source, saved, state = map(runtime.locate, (directory, model, checkpoint))
        scores = state.child("scores") if output is None else runtime.locate(output)
        places = Places(state, saved, scores, is_stream=True)
        first = read_present_model(places)
        _check_model(first, saved, keywords)
        _check_places(source, saved, state, scores)
        job = _Job(source, places, keywords)
        nothing = StreamResult(first, str(scores))
        done = nothing

        def handle(batch: FileBatch) -> None:
            nonlocal done
            with start_runtime(run, *uses) as of_batch:  # Its end frees what the batch has cached.
                # A stream without an end returns nothing, so its totals must not pile up.
                done = job.handle(of_batch, batch, done if watching.once else nothing)

        state.mkdir()
        wait = 0 if state.local else _LEASE_SECONDS
        with exclusive(state, wait=wait), watcher_session() as spark:
            log.info("watching %s", source)
            watch(spark, source, state, watching, handle)
    return done


def _check_model(model: Model, saved: Location, keywords: Mapping[str, Any]) -> None:
    options_like(model.layout, keywords)
    check_update(model, keywords)
    checked_options(model, keywords)
    Retention.of(from_keywords(RetentionOptions, keywords), model.layout)
    check_output(saved, overwrite=True, marker=MODEL.marker)


def _check_places(source: Location, saved: Location, state: Location, scores: Location) -> None:
    if not source.is_dir():
        raise InputError(f"{source} is not a directory; name the one that files arrive in")
    for place in (saved, state, scores):
        if (path := _within(place, source)) is not None and not any(map(is_hidden, path)):
            raise InputError(f"{place} would be read as data, as it is in {source}; move it out")
    for place in (source, state, scores):
        if _within(place, saved) is not None:
            raise InputError(f"{place} is in the model, which updates replace; move it out")
    for place in (state, scores):
        check_output(place.child(".probe"), overwrite=True)
    names = [own.name for own in scores.children()] if scores.is_dir() else []
    strange = any(not name.startswith((BATCH, ".")) for name in names)
    if strange or _within(state, scores) is not None:
        raise InputError(f"{scores} would hold other files than a stream's scores; name a new one")


def _within(place: Location, directory: Location) -> list[str] | None:
    """The names that lead from a directory down to a place, if any do."""
    inner, outer = (
        (own.local.resolve().as_posix() if own.local else own.uri).rstrip("/").split("/")
        for own in (place, directory)
    )
    return inner[len(outer) :] if inner[: len(outer)] == outer else None


@dataclass(frozen=True)
class _Job:
    source: Location
    places: Places
    keywords: Mapping[str, Any]

    def handle(self, runtime: Runtime, batch: FileBatch, done: StreamResult) -> StreamResult:
        """Process one batch of files, and return the totals with it."""
        files = _listed(runtime, batch)
        done = replace(done, batches=done.batches + 1, files=done.files + len(files))
        prefix = f"{self.source}/"
        listing = [
            {"path": file.path.removeprefix(prefix), "size": file.size, "modified": file.modified}
            for file in files
        ]
        stream = StreamBatch(batch.number, {"stream": batch.stream, "files": listing})
        try:
            if not files:
                raise EmptyInput("its files are empty or gone")
            self._check_owner(batch)
            outcome = process_window(runtime, self.places, files, self.keywords, stream=stream)
        except EmptyInput as reason:
            return _warned(done, batch, [f"{NOTHING}, as it has no entries: {reason}"])

        update = outcome.update
        # A copy of an earlier batch's file has that batch's scores, which were counted then.
        scores = outcome.scores if (outcome.number or 0) >= batch.number else None
        log.info(
            "batch %d: %s, %s, %s entries folded in",
            batch.number,
            words.plural(len(files), "file"),
            words.plural(scores.alerts if scores else 0, "alert"),
            f"{update.entries:,}",
        )
        for note in update.notes:
            log.warning("batch %d: %s", batch.number, note)
        if update.rank_change:
            log.warning("the ranks changed from %s", update.rank_change.describe())
            done = replace(done, rank_changes=(*done.rank_changes, update.rank_change))
        if scores is not None:
            done = replace(done, scores=combined([done.scores, scores]) if done.scores else scores)
        return replace(
            _warned(done, batch, outcome.warnings),
            model=update.model,
            entries=done.entries + update.entries,
            sampled=done.sampled + update.sampled,
            late=done.late + update.late,
        )

    def _check_owner(self, batch: FileBatch) -> None:
        previous = self.places.batch(batch.number - 1)  # It saves listing all of them.
        for other in [previous] if previous.exists() else batches_in(self.places.scores)[-1:]:
            try:
                owner = SCORES.read(other, only=[])[0].get("stream")
            except InputError:  # A damaged batch is noted later, and stops nothing.
                continue
            if owner != batch.stream:
                raise InputError(
                    f"{self.places.scores} holds the scores of another checkpoint; "
                    "name a new `--output`"
                )


def _warned(done: StreamResult, batch: FileBatch, warnings: Iterable[str]) -> StreamResult:
    named = tuple(f"batch {batch.number}: {warning}" for warning in warnings)
    for warning in named:
        log.warning("%s", warning)
    return replace(done, warnings=done.warnings + named)


def _listed(runtime: Runtime, batch: FileBatch) -> FileList:
    """As they are now: before a second attempt, a bad file may have been mended or removed."""
    places = (runtime.locate(path) for path in batch.paths)
    present = (place for place in places if place.exists() and not is_hidden(place.name))
    return FileList(file for place in present for file in place.files())
