"""Score files as they arrive, and fold them into a model.

A batch has two steps, each of which happens whole or not at all: its scores are published, then
the model is replaced. When a batch comes again after a crash, either the model holds it, so that
nothing in it is new and its scores are kept, or both steps are made again. So each counts once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mach_spark import words
from mach_spark.engine.progress import log
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.open import open_like, options_like
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.models.history import RankChange
from mach_spark.models.store import read_model
from mach_spark.monitor.batches import publish_batch, score_and_fold
from mach_spark.monitor.delivery import receive
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import (
    BATCH,
    SCORES,
    batch_in,
    batches_in,
    combined,
    read_scores,
)
from mach_spark.monitor.scoring import checked_options
from mach_spark.monitor.update import UpdateResult, check_update
from mach_spark.monitor.watch import FileBatch, watch, watcher_session
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import WatchOptions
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
        first = read_model(saved)
        _check_model(first, saved, keywords)
        _check_places(source, saved, state, scores)
        job, done = _Job(source, saved, scores, keywords), StreamResult(first, str(scores))

        def handle(batch: FileBatch) -> None:
            nonlocal done
            with start_runtime(run, *uses) as own:  # Its end frees what the batch has cached.
                done = job.handle(own, batch, done)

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
    model: Location
    output: Location
    keywords: Mapping[str, Any]

    def handle(self, runtime: Runtime, batch: FileBatch, done: StreamResult) -> StreamResult:
        files = _listed(runtime, batch)
        done = replace(done, batches=done.batches + 1, files=done.files + len(files))
        try:
            if not files:
                raise EmptyInput("its files are empty or gone")
            self._check_owner(batch)
            with exclusive(self.model):
                scores, update = self._score_and_fold(runtime, batch, files)
        except EmptyInput as reason:
            log.warning("batch %d has no entries: %s", batch.number, reason)
            return done
        log.info(
            "batch %d: %s, %s, %s entries folded in",
            batch.number,
            words.plural(len(files), "file"),
            words.plural(scores.alerts, "alert"),
            f"{update.entries:,}",
        )
        changes = [update.rank_change] if update.rank_change else []
        for change in changes:
            log.warning("the ranks changed from %s", change.describe())
        return replace(
            done,
            model=update.model,
            entries=done.entries + update.entries,
            sampled=done.sampled + update.sampled,
            late=done.late + update.late,
            scores=combined([done.scores, scores]) if done.scores else scores,
            rank_changes=(*done.rank_changes, *changes),
        )

    def _score_and_fold(
        self, runtime: Runtime, batch: FileBatch, files: FileList
    ) -> tuple[Scores, UpdateResult]:
        model, own = read_model(self.model), batch_in(self.output, batch.number)
        prefix = f"{self.source}/"
        listing = [
            {"path": file.path.removeprefix(prefix), "size": file.size, "modified": file.modified}
            for file in files
        ]
        with open_like(runtime, files, model.layout, self.keywords) as source:
            delivery = receive(runtime.engine, model, source, scored=True)
            update, scored = score_and_fold(model, delivery, self.keywords)
            if not delivery.changed and SCORES.holds(own):
                return read_scores(own), update
            remark = {"stream": batch.stream, "files": listing}
            scores = publish_batch(scored, own, remark)
        if update.changed:
            write_model(update.model, self.model, overwrite=True)
        return scores, update

    def _check_owner(self, batch: FileBatch) -> None:
        previous = batch_in(self.output, batch.number - 1)  # It saves listing all of them.
        for other in [previous] if SCORES.holds(previous) else batches_in(self.output)[-1:]:
            if SCORES.read(other)[0].get("stream") != batch.stream:
                raise InputError(
                    f"{self.output} holds the scores of another checkpoint; name a new `--output`"
                )


def _listed(runtime: Runtime, batch: FileBatch) -> FileList:
    """As they are now: before a second attempt, a bad file may have been mended or removed."""
    places = (runtime.locate(path) for path in batch.paths)
    present = (place for place in places if place.exists() and not is_hidden(place.name))
    return FileList(file for place in present for file in place.files())
