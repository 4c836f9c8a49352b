"""Write a job's latest scores and open incidents for node_exporter's textfile collector."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.results import SEVERITIES, Incident, time_order
from mach_spark.monitor.score_spans import stored_spans
from mach_spark.monitor.score_store import read_scores
from mach_spark.monitor.state import StoredState
from mach_spark.storage.local import LocalLocation
from mach_spark.storage.output import check_output
from mach_spark.tensor.arrow import one_chunk, to_arrow, to_numpy

if TYPE_CHECKING:
    from prometheus_client import Metric

MOST_SCORES = 10_000
MOST_INCIDENTS = 1_000
_LONGEST_LABEL = 200
_LAST_SUCCESS = "last_success_timestamp_seconds"


class Textfile:
    """The file of `--textfile`. Its name labels every series, so that jobs can share a folder."""

    def __init__(self, path: str) -> None:
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        # The collector would read a hidden file too, if its name ended in .prom.
        self._partial = self.path.with_name(f".{self.path.name}.partial")
        if self.path.is_dir():
            raise InputError(f"{self.path} is a directory; name a file in it for `--textfile`")
        check_output(LocalLocation(self._partial), overwrite=True)

    def write(
        self, state: StoredState, undelivered: Mapping[str, int], succeeded: float | None
    ) -> None:
        """Replace the file in one step. Without the time of a good run, the earlier one stays."""
        from prometheus_client import generate_latest

        gauges = _Gauges(self.path.stem, [])
        last_success = self._last_success() if succeeded is None else succeeded
        gauges.add(_LAST_SUCCESS, "When the last good run ended, or 0.", [({}, last_success)])
        gauges.add(
            "undelivered_events",
            "Events that a destination has yet to confirm.",
            [({"destination": name}, count) for name, count in undelivered.items()],
        )
        _add_findings(gauges, state)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._partial.unlink(missing_ok=True)
        with self._partial.open("xb") as file:
            file.write(generate_latest(gauges))
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            os.fsync(file.fileno())
        self._partial.replace(self.path)

    def _last_success(self) -> float:
        content = self.path.read_bytes() if self.path.exists() else b""
        found = re.search(rf"(?m)^mach_spark_{_LAST_SUCCESS}.* ([\d.e+]+)$".encode(), content)
        return float(found[1]) if found else 0.0


@dataclass
class _Gauges:
    """A collector of prometheus_client, with fixed values."""

    watch: str
    families: list[Metric]

    def add(self, name: str, meaning: str, samples: list[tuple[dict[str, str], float]]) -> None:
        from prometheus_client import Metric

        family = Metric(f"mach_spark_{name}", meaning, "gauge")
        for labels, value in samples:
            texts = {"watch": self.watch} | labels
            family.add_sample(family.name, {key: _bounded(texts[key]) for key in texts}, value)
        if samples:
            self.families.append(family)

    def collect(self) -> Iterator[Metric]:
        return iter(self.families)


def _add_findings(gauges: _Gauges, state: StoredState) -> None:
    incidents = state.open_incidents
    paging = [incident.severity for incident in incidents if not incident.muted]
    gauges.add(
        "open_incidents",
        "Open incidents that are not muted.",
        [({"severity": severity}, paging.count(severity)) for severity in SEVERITIES],
    )
    gauges.add(
        "incident_open",
        "1 for each open incident.",
        [(_incident_labels(incident), 1) for incident in incidents[:MOST_INCIDENTS]],
    )
    unlisted = len(incidents[MOST_INCIDENTS:])
    scored = [window for window in state.journal.windows if window.rows]
    if scored and state.places.batch(scored[-1].number).exists():
        scores = _latest_scores(state, scored[-1])
        highest = scores.slice(0, MOST_SCORES).to_pydict()
        pairs = zip(highest["label"], highest["peak"], strict=True)
        samples = [({"host": host}, score) for host, score in pairs]
        gauges.add("score", "Each host's score at its latest step.", samples)
        unlisted += len(scores) - len(samples)
    if scored and isinstance(end := time_order(scored[-1].end)[-1], datetime):
        seconds = end.replace(tzinfo=UTC).timestamp()
        gauges.add("last_step_timestamp_seconds", "The last step with scores.", [({}, seconds)])
    gauges.add("unlisted_series", "Scores and incidents past this file's limits.", [({}, unlisted)])


def _incident_labels(incident: Incident) -> dict[str, str]:
    return {
        "incident": incident.id,
        "severity": incident.severity,
        "kind": incident.kind,
        "host": " / ".join(incident.labels.values()) or "all",
        "muted": str(incident.muted).lower(),
    }


def _latest_scores(state: StoredState, window: WindowRecord) -> pa.Table:
    """Return each `label` of a window with its last score as `peak`, highest first."""
    batch = state.places.batch(window.number)
    latest: list[pa.Table] = []
    for spans in stored_spans([batch], read_scores(batch))():
        newest = _newest(spans)
        column = newest.schema.get_field_index("label")
        newest = newest.set_column(column, "label", newest["label"].cast(pa.string()))
        latest = [_newest(pa.concat_tables([*latest, newest]))]
    return latest[0].sort_by([("peak", "descending"), ("label", "ascending")])


def _newest(spans: pa.Table) -> pa.Table:
    """Return the last row of each label."""
    keys = [(name, "descending") for name in ("time", "peak") if name in spans.schema.names]
    order = to_numpy(pc.sort_indices(spans, keys))
    codes = to_numpy(pc.dictionary_encode(one_chunk(spans["label"])).indices)
    _, firsts = np.unique(codes[order], return_index=True)
    return spans.take(to_arrow(order[firsts]))


def _bounded(label: str) -> str:
    """Return a valid label of limited length. One that had to change ends in a hash of itself."""
    text = words.valid_text(label)
    if text == label and len(text) <= _LONGEST_LABEL:
        return label
    digest = hashlib.blake2b(label.encode(errors="surrogatepass"), digest_size=6).hexdigest()
    return f"{text[:_LONGEST_LABEL]}…{digest}"
