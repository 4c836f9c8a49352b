"""The whole path on a synthetic fleet, checked against the incidents that were planted in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from mach_spark.api.detect import detect
from mach_spark.api.generate import generate
from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.monitor.results import Incident, Scores
from mach_spark.options.checks import from_keywords
from mach_spark.options.keywords import RunKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import check_output

MARKER = "_demo"
OUTPUTS = ("data", "model", "scores", "incidents.parquet", "report.html", "_journal")
_SHAPE = (24, 8, 2016)


@dataclass(frozen=True)
class Finding:
    """A planted incident, as the data's marker file lists it, and the alerts that overlap it."""

    planted: dict[str, Any]
    incidents: list[Incident]


@dataclass(frozen=True)
class DemoResult:
    """What `demo` made and found. `report` is the path of the HTML file."""

    model: Model
    scores: Scores
    findings: list[Finding]
    report: str

    @property
    def false_alarms(self) -> int:
        matched = {id(incident) for finding in self.findings for incident in finding.incidents}
        return self.scores.incident_count - len(matched)


@documented
def demo(
    output: PathLike = "mach-demo", *, seed: int = 0, **options: Unpack[RunKeywords]
) -> DemoResult:
    """Find the incidents that are planted in a synthetic fleet, and draw the report.

    Parameters
    ----------
    output
        The directory for the data, model, scores and report. An earlier demo's are replaced, and
        other files there stay.
    seed
        Of the fleet.

    Examples
    --------
    >>> all(finding.incidents for finding in mach_spark.demo("demo").findings)
    True
    """
    # Held open, so that the two steps share one Spark session if they need one.
    with start_runtime(from_keywords(RunOptions, options), output) as runtime:
        directory = runtime.locate(output)
        _claim(directory)
        data = str(directory.child("data"))
        run: dict[str, Any] = {**options, "overwrite": True}
        planted = generate("monitoring", data, shape=_SHAPE, seed=seed, **run)["incidents"]
        directory.child(MARKER).write_bytes(b"mach-spark demo replaces its outputs here.\n")
        directory.child("scores").remove()  # The demo of release 0.1 wrote them in another form.
        found = detect(data, output, **run)
    assert found.scores is not None
    findings = [match(one, found.scores.all_incidents) for one in planted]
    return DemoResult(found.model, found.scores, findings, found.report)


def _claim(directory: Location) -> None:
    check_output(directory.child(MARKER), overwrite=True)
    if not directory.child(MARKER).exists():
        for path in map(directory.child, OUTPUTS):
            if path.exists():
                raise InputError(f"{path} exists and no demo wrote it; name another `--output`")


def match(planted: dict[str, Any], incidents: Sequence[Incident]) -> Finding:
    overlapping = [
        incident
        for incident in incidents
        if planted["host"] in incident.hosts
        and incident.start <= planted["end"]
        and incident.end >= planted["start"]
    ]
    return Finding(planted, overlapping)
