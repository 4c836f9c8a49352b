"""The whole path on a synthetic fleet, checked against the incidents that were planted in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mach_spark.api.decompose import decompose
from mach_spark.errors import InputError
from mach_spark.io.access import PathLike
from mach_spark.io.location import Location
from mach_spark.io.output import check_output
from mach_spark.monitor.report.job import report
from mach_spark.monitor.score import score
from mach_spark.monitor.scores import Incident, Scores
from mach_spark.options import RunOptions, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.synthetic.generate import generate
from mach_spark.tucker.model import Model

MARKER = "_demo"
OUTPUTS = ("data", "model", "scores", "report.html")
_SHAPE = (24, 8, 2016)


@dataclass(frozen=True)
class Finding:
    """A planted incident, as the data's marker file lists it, and the alerts that overlap it."""

    planted: dict[str, Any]
    incidents: list[Incident]


@dataclass(frozen=True)
class Demo:
    model: Model
    scores: Scores
    findings: list[Finding]
    report: str

    @property
    def false_alarms(self) -> int:
        return self.scores.incident_count - sum(len(f.incidents) for f in self.findings)


def demo(output: PathLike, *, seed: Any = 0, **keywords: Any) -> Demo:
    """Write OUTPUTS into a directory, in place of an earlier demo's. Other files there stay."""
    options = take(RunOptions, keywords)
    refuse_unknown(keywords)
    # Held open, so that the four steps share one Spark session if they need one.
    with running(options, output) as runtime:
        directory = runtime.locate(output)
        _claim(directory)
        data, saved, scored, page = (str(directory.child(name)) for name in OUTPUTS)
        run: dict[str, Any] = vars(options) | {"overwrite": True}
        planted = generate("monitoring", data, shape=_SHAPE, seed=seed, **run)["incidents"]
        directory.child(MARKER).write_bytes(b"mach-spark demo replaces its outputs here.\n")
        model = decompose(
            data,
            ranks=(6, 5, 8),
            modes="host,metric,time",
            time_bucket="5min",
            standardize="host,metric",
            output=saved,
            **run,
        )
        scores = score(model, data, per=("host", "time"), output=scored, **run)
        report(saved, page, scores=scored, **run)
    return Demo(model, scores, [match(one, scores.incidents) for one in planted], page)


def _claim(directory: Location) -> None:
    check_output(directory.child(MARKER), overwrite=True)
    if not directory.child(MARKER).exists():
        for path in map(directory.child, OUTPUTS):
            if path.exists():
                raise InputError(f"{path} exists and no demo wrote it; name another --output")


def match(planted: dict[str, Any], incidents: Sequence[Incident]) -> Finding:
    overlapping = [
        incident
        for incident in incidents
        if incident.labels["host"] == planted["host"]
        and incident.start <= planted["end"]
        and incident.end >= planted["start"]
    ]
    return Finding(planted, overlapping)
