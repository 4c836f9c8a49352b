from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.demo import demo
from mach_spark.cli.shared import Outcome, add_engine

REQUIRED = ()


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--output", metavar="DIR", help="where to write (default: mach-demo)")
    parser.add_argument("--seed", help="of the synthetic fleet (default: 0)")
    add_engine(parser)


def run(output: str = "mach-demo", **options: Any) -> Outcome:
    result = demo(output, **options)
    model, findings = result.model, result.findings
    hosts, metrics, steps = model.shape
    found = sum(bool(finding.incidents) for finding in findings)
    rows, planted = [("host", "from", "to", "planted in", "blamed")], []
    for finding in findings:
        one = finding.planted
        blamed = list(finding.incidents[0].culprits) if finding.incidents else []
        verdict = ", ".join(blamed) if finding.incidents else "(missed)"
        rows.append(
            (one["host"], one["start"][:16], one["end"][:16], ", ".join(one["metrics"]), verdict)
        )
        planted.append(one | {"found": bool(finding.incidents), "blamed": blamed})
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        f"A synthetic fleet: {hosts} hosts, {metrics} metrics and {steps:,} five-minute steps.",
        f"detect learnt from the first quarter, at ranks {words.dims(model.ranks)}.",
        f"Found {found} of {len(findings)} planted incidents, with "
        f"{words.plural(result.false_alarms, 'false alarm')}:",
        *(f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows),
        f"Open {result.report}",
    ]
    record = {"shape": model.shape, "ranks": model.ranks, "accuracy": model.accuracy}
    outcome = {"planted": planted, "found": found, "false_alarms": result.false_alarms}
    return Outcome({**record, **outcome, "report": result.report}, lines)
