"""Make a journal from the batches of a directory that has none, such as an earlier release's."""

from __future__ import annotations

import hashlib
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.errors import InputError
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.journal import RECENT_WINDOWS, Journal, Settings, WindowRecord
from mach_spark.monitor.places import Places
from mach_spark.monitor.score_spans import stored_spans, totals
from mach_spark.monitor.score_store import SCORES, batches_in, number_of, parse_scores, read_scores
from mach_spark.storage.location import Location
from mach_spark.storage.moving import output_bytes
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.arrow import to_numpy


@dataclass(frozen=True)
class Adopted:
    """The journal of a directory's batches."""

    journal: Journal
    # The last batch, if an earlier release may have been killed between writing it and the model.
    unfinished: WindowRecord | None = None


def adopt(places: Places, model: Model | None, stream_batch: int | None) -> Adopted:
    """List a directory's batches. One that is damaged keeps only its number.

    `stream_batch` is the number of the batch that a stream has in hand.
    """
    records = []
    settings = Settings()
    header: Header = {}
    for batch in batches_in(places.scores):
        try:
            header, _ = SCORES.read(batch, only=[])
            with SCORES.parsing(batch):
                settings = _settings_of(header)
                records.append(_record_of(batch, header, model))
        except InputError:
            header = {}
            records.append(WindowRecord(number_of(batch), "", None, None))
    counts = Counter(record.fingerprint for record in records)
    records = [replace(r, fingerprint="") if counts[r.fingerprint] > 1 else r for r in records]

    unfinished = None
    if header and "window" not in header:
        # Release 0.2 names the model that it has scored a batch against.
        present = model and [model.fit.updates, model.fit.entries, model.fit.norm]
        scored_against = header.get("detect", {}).get("model", ())
        if scored_against == present or records[-1].number == stream_batch:
            unfinished = records.pop()
    oldest = records[0].number if records else 0
    return Adopted(Journal(tuple(records), oldest, settings), unfinished)


def digest_of_batches(places: Places, journal: Journal) -> tuple[Digest | None, list[str]]:
    """Read the recent batches into a digest. Also return a note on each that is damaged."""
    windows = journal.windows[-RECENT_WINDOWS:]
    digests = []
    notes = []
    for window in windows:
        if not (batch := places.batch(window.number)).exists():
            continue
        try:
            summary = read_scores(batch)
            spans = stored_spans([batch], summary, window.number)
            digests.append(Digest.of(window.number, summary, spans))
        except InputError:
            notes.append(damage_note(places, window))
    return (Digest.joined(digests, windows, journal.oldest) if digests else None), notes


def damage_note(places: Places, window: WindowRecord) -> str:
    """Return the note on a batch that can't be read."""
    return (
        f"{places.batch(window.number)} is damaged; restore it or delete it, so that other tools "
        "can read the rest of the scores"
    )


def outline_of(source: TensorSource) -> str:
    """Return what stands for the fingerprint of a window of release 0.2: its times and its size."""
    return _outline(source.layout.time_axis.text(np.array([0, -1])), source.cells)


def _outline(times: list[str], cells: int) -> str:
    return hashlib.blake2b(repr((times, cells)).encode(), digest_size=8).hexdigest()


def _record_of(batch: Location, header: Header, model: Model | None) -> WindowRecord:
    number = number_of(batch)
    nbytes = output_bytes(batch)
    if "window" in header:
        return WindowRecord(**header["window"] | {"number": number, "nbytes": nbytes})
    remark = header.get("detect")
    fingerprint = "" if remark is None else _outline(remark["window"], remark["cells"])
    start = end = None
    scores = parse_scores(header)
    if model is not None and scores.rows and scores.time is not None:
        times = to_numpy(totals(stored_spans([batch], scores))[1])
        start, end = model.layout.time_axis.with_labels(times[[0, -1]]).text()
    return WindowRecord(number, fingerprint, start, end, 0, 0, scores.rows, scores.alerts, nbytes)


def _settings_of(header: Header) -> Settings:
    remark = header.get("detect", {})
    left_out = tuple(remark["left_out"]) if "left_out" in remark else None
    return Settings(tuple(header["per"]), header["threshold"], remark.get("normal_after"), left_out)
