"""How high `explain` ranks the faulty host or metric, on public data with labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import mach_spark
from benchmarks.labelled import Labelled, labelled_spans
from benchmarks.measure import print_table
from benchmarks.outages import planted
from benchmarks.workloads import Bench
from mach_spark.causes import constants

_VARIED = {
    "LEAD_IN": (5, 10, 30),
    "REACH": (200,),
    "FLOOR": (0.0001, 0.003, 0.03),
    "UNSTEADINESS": (0, 0.3),
    "OLD_NEWS": (0, 1),
    "SHARE_POWER": (0, 1),
    "LEADING_SERIES": (1, 100),
}


@dataclass(frozen=True)
class Fault:
    """A range of a table, and the hosts that are to blame in it."""

    rows: pd.DataFrame
    start: Any
    end: Any
    culprits: set[str]
    kind: str
    options: dict[str, Any]

    def place(self) -> int:
        """Return the first culprit's rank. A tie counts against it."""
        hosts = mach_spark.explain(self.rows, start=self.start, end=self.end, **self.options).hosts
        blamed = hosts.iloc[:, 0].isin(self.culprits)
        return 1 + int((hosts.score[~blamed] >= hosts.score[blamed].max()).sum())


def nezha(data: Path, system: str, *, history: bool) -> Iterator[Fault]:
    """Yield a system's faults. The fault-free history was recorded later, and is moved before."""
    rows = pd.read_parquet(data / "nezha" / f"nezha_{system}.parquet")
    labels = pd.read_parquet(data / "nezha" / f"nezha_{system}_labels.parquet")
    for (case, normal), faults in labels.groupby(["case", "history"]):
        table = rows[rows.case == case]
        if history:
            earlier = rows[rows.case == normal]
            shift = earlier.time.max() - table.time.min() + pd.Timedelta(minutes=1)
            table = pd.concat([earlier.assign(time=earlier.time - shift), table])
        table = table.drop(columns="case")
        for fault in faults.itertuples():
            yield Fault(table, fault.start, fault.end, {fault.service}, fault.fault, {})


def bitbrains(data: Path) -> Iterator[Fault]:
    """Yield the synthetic outages in the real fleet."""
    rows, outages = planted(data)
    for outage in outages.itertuples():
        end = outage.end - pd.Timedelta(minutes=5)
        yield Fault(rows, outage.start, end, {outage.host}, outage.kind, {})


def labelled_hosts(data: Path, name: str) -> Iterator[Fault]:
    """Yield a set's incidents. Any host with a labelled incident in the range is a culprit."""
    labelled = Labelled.read(data, name)
    rows = labelled.between(-np.inf, np.inf)
    options = {"modes": "host,metric,step", "metrics": labelled.metrics}
    spans = labelled_spans(labelled.rows)
    for span in spans.itertuples():
        hosts = spans.host[(spans["first"] <= span.last) & (spans["last"] >= span.first)]
        yield Fault(rows, span.first, span.last, set(hosts), "incident", options)


def culprit_metrics(data: Path) -> tuple[float, float, float]:
    """Return how often ASD's first metric is a culprit, the R-precision, and that of chance."""
    labelled = Labelled.read(data, "ASD")
    machines = dict(list(labelled.between(-np.inf, np.inf).groupby("host")))
    found = []
    for label in pd.read_csv(data / "asd" / "labels.csv").itertuples():
        culprits = [f"m{int(number):02}" for number in label.metrics.split(",")]
        series = mach_spark.explain(
            machines[label.machine], start=label.start, end=label.end
        ).series
        hits = series.metric.isin(culprits)
        found.append((hits[0], hits[: len(culprits)].mean(), hits.mean()))
    first, precision, chance = np.mean(found, axis=0)
    return first, precision, chance


def places(faults: Iterator[Fault]) -> pd.DataFrame:
    """Return each fault's kind and its culprit's place."""
    return pd.DataFrame([(f.kind, f.place()) for f in faults], columns=["kind", "place"])


def _sets(data: Path) -> dict[str, Callable[[], Iterator[Fault]]]:
    return {
        "Boutique": lambda: nezha(data, "boutique", history=False),
        "Boutique with history": lambda: nezha(data, "boutique", history=True),
        "Tickets": lambda: nezha(data, "ticket", history=False),
        "Tickets with history": lambda: nezha(data, "ticket", history=True),
        "Bitbrains": lambda: bitbrains(data),
        "ASD": lambda: labelled_hosts(data, "ASD"),
        "JumpStarter": lambda: labelled_hosts(data, "JumpStarter"),
    }


def _first_and_top_three(found: pd.DataFrame) -> str:
    return f"{(found.place == 1).mean():.2f}, {(found.place <= 3).mean():.2f}"


def causes(bench: Bench) -> None:
    def row(name: str, found: pd.DataFrame) -> list[object]:
        kinds = found.assign(top=found.place <= 3).groupby("kind").top.agg(["sum", "size"])
        by_kind = ", ".join(f"{kind} {top}/{size}" for kind, top, size in kinds.itertuples())
        return [name, len(found), _first_and_top_three(found), by_kind]

    print_table(
        ["Data", "Faults", "First, top three", "Top three by kind"],
        (row(name, places(faults())) for name, faults in _sets(bench.data).items()),
    )
    print_table(
        ["ASD's first metric is a culprit", "R-precision", "By chance"],
        [[f"{share:.2f}" for share in culprit_metrics(bench.data)]],
    )


def cause_constants(bench: Bench) -> None:
    names = ["Boutique with history", "Tickets with history", "Bitbrains", "JumpStarter"]
    sets = {name: _sets(bench.data)[name] for name in names}

    def row(name: str, value: float) -> list[str]:
        with mock.patch.object(constants, name, value):
            found = [_first_and_top_three(places(faults())) for faults in sets.values()]
        return [f"`{name}` {value}", *found]

    changes = ((name, value) for name, values in _VARIED.items() for value in values)
    print_table(["First, top three", *sets], (row(name, value) for name, value in changes))
