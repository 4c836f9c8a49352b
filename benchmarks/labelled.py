"""Public data sets with labelled incidents, and how good some scores are on them.

A detector learns from the steps below 0 and judges the rest. It sees no label, and steps are
compared one by one, with no point adjustment.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

import mach_spark

# Each set's file, and the minutes between its steps.
SETS = {
    "ASD": ("asd/asd.parquet", 5),
    "JumpStarter": ("jumpstarter/jumpstarter.parquet", 5),
    "SKAB": ("skab/skab.parquet", 1 / 60),
    "CloudWatch": ("cloudwatch/cloudwatch.parquet", 5),
    "mscloud": ("mscloud/mscloud.parquet", 60),
    "mscloud_minute": ("mscloud/mscloud_minute.parquet", 1),
}
_MIDNIGHT = pd.Timestamp("2018-01-01")  # the time of step 0, for a set that is given a clock
_WEEK = 7 * 24 * 60  # minutes


@dataclass(frozen=True)
class Labelled:
    """A wide table with the columns host, step, anomaly and the metrics, by host and step."""

    rows: pd.DataFrame
    metrics: list[str]
    minutes: float
    timed: bool = False  # whether the detector gets times, and not only the steps' numbers

    @classmethod
    def read(cls, data: Path, name: str) -> Labelled:
        file, minutes = SETS[name]
        rows = pd.read_parquet(data / file).rename(columns={"machine": "host"})
        rows = rows.astype({"host": str}).sort_values(["host", "step"], ignore_index=True)
        return cls(rows, [column for column in rows if column[0] == "m"], minutes)

    def with_clock(self) -> Labelled:
        return replace(self, timed=True)

    def between(self, start: float, stop: float) -> pd.DataFrame:
        """Return the table that a detector gets for some steps."""
        rows = self.rows[self.rows.step.between(start, stop - 1)]
        rows = rows[["host", "step", *self.metrics]]
        if self.timed:
            rows = rows.assign(step=_MIDNIGHT + rows.step * pd.Timedelta(minutes=self.minutes))
        return rows

    def model(self) -> mach_spark.Model:
        return mach_spark.decompose(
            self.between(-np.inf, 0),
            ranks=(6, 6, 8) if len(self.metrics) > 1 else (6, 1, 6),
            modes="host,metric,step",
            metrics=self.metrics,
            standardize="host,metric",
            time_bucket=f"{self.minutes}min" if self.timed else None,
        )

    def judged(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the test rows with their scores, and a row for each host of each incident."""
        scores = mach_spark.score(self.model(), self.between(0, np.inf))
        table = scores.table.to_pandas()
        if self.timed:
            elapsed = table.step.dt.tz_localize(None) - _MIDNIGHT
            table["step"] = elapsed // pd.Timedelta(minutes=self.minutes)
        first = int(self.rows.step.min())
        incidents = pd.DataFrame(
            [
                (found.id, found.severity, host, first + found.first_step, found.steps)
                for found in scores.all_incidents
                for host in found.hosts
                if found.kind == "change"  # A series that has ended is silent, and has no label.
            ],
            columns=["id", "severity", "host", "start", "steps"],
        )
        return self.rows[["host", "step", "anomaly"]].merge(table), incidents


def labelled_spans(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the host, the first step and the last step of each labelled incident."""
    labelled = rows.anomaly == 1
    numbers = ((labelled != labelled.shift()) | (rows.host != rows.host.shift())).cumsum()
    groups = rows[labelled].groupby(numbers[labelled])
    return groups.agg(host=("host", "first"), first=("step", "min"), last=("step", "max"))


@dataclass(frozen=True)
class Quality:
    """How well the scores of single steps agree with the labels."""

    precision: float  # the mean over hosts of average precision
    found: float  # the share of labelled incidents with an alert
    false: float  # the share of normal steps in alert

    @classmethod
    def of(cls, rows: pd.DataFrame) -> Quality:
        """`rows` are in the order of host and step."""
        labelled = rows.anomaly == 1
        precisions = [
            average_precision_score(of_host.anomaly == 1, of_host.score)
            for _, of_host in rows.groupby("host")
            if of_host.anomaly.any()
        ]
        numbers = ((labelled != labelled.shift()) | (rows.host != rows.host.shift())).cumsum()
        found = rows.alert[labelled].groupby(numbers[labelled]).any().mean()
        return cls(float(np.mean(precisions)), float(found), float(rows.alert[~labelled].mean()))

    def __str__(self) -> str:
        return f"{self.precision:.3f}, {self.found:.0%}, {self.false:.1%}"


@dataclass(frozen=True)
class Received:
    """How well a list of incidents agrees with the labels."""

    count: int
    labelled: float  # the share of them that overlap a labelled incident
    found: float  # the share of labelled incidents that one of them overlaps
    unlabelled: float  # how many overlap none, for each host and week

    @classmethod
    def of(cls, data: Labelled, rows: pd.DataFrame, incidents: pd.DataFrame) -> Received:
        spans = labelled_spans(rows).reset_index(names="span")
        pairs = incidents.merge(spans, on="host")
        pairs = pairs[(pairs.start <= pairs["last"]) & (pairs.start + pairs.steps > pairs["first"])]
        count = incidents.id.nunique()
        hits = pairs.id.nunique()
        host_weeks = len(rows) * data.minutes / _WEEK
        found = pairs.span.nunique() / len(spans)
        return cls(count, hits / max(count, 1), found, (count - hits) / host_weeks)


def critical(incidents: pd.DataFrame) -> pd.DataFrame:
    return incidents[incidents.severity == "critical"]
