"""What a person on call receives for 84 real VMs, in which synthetic outages are planted."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

WARM_UP = pd.Timedelta(days=7)
PROMPT = pd.Timedelta(minutes=30)
_STEP = pd.Timedelta(minutes=5)


def planted(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the Bitbrains fleet with its outages in place, and the list of those."""
    rows = pd.read_parquet(data / "bitbrains" / "fleet.parquet")
    rows = rows.astype(dict.fromkeys(rows.columns.drop(["time", "host"]), float))
    outages = pd.read_csv(data / "bitbrains" / "outages.csv", parse_dates=["start", "end"])
    for outage in outages.itertuples():
        during = (rows.host == outage.host) & rows.time.between(outage.start, outage.end, "left")
        if outage.kind == "dead":
            rows = rows[~during]
        elif outage.kind == "leak":
            progress = (rows.time[during] - outage.start) / (outage.end - _STEP - outage.start)
            rows.loc[during, outage.metrics] += outage.value * progress
        else:
            rows.loc[during, outage.metrics.split()] = outage.value
    return rows, outages


@dataclass(frozen=True)
class Pages:
    """The incidents of a run, set against the outages."""

    outages: pd.DataFrame  # with the `delay` to the start of their critical incident, or NaT
    others: pd.DataFrame  # the incidents that overlap no outage of their hosts
    days: float

    @classmethod
    def of(cls, rows: pd.DataFrame, outages: pd.DataFrame, output: Path) -> Pages:
        mach_spark.detect(rows, output, warm_up=f"{WARM_UP.days}d")
        incidents = pd.read_parquet(output / "incidents.parquet")
        members = incidents[["id", "severity", "start_time", "end_time", "hosts"]].explode("hosts")
        pairs = outages.reset_index().merge(members, left_on="host", right_on="hosts")
        pairs = pairs[(pairs.start_time < pairs.end) & (pairs.end_time >= pairs.start)]
        paged = pairs[pairs.severity == "critical"]
        delays = (paged.start_time - paged.start).groupby(paged["index"]).min()
        days = (rows.time.max() - rows.time.min() - WARM_UP) / pd.Timedelta(days=1)
        return cls(outages.assign(delay=delays), incidents[~incidents.id.isin(pairs.id)], days)

    @property
    def caught(self) -> pd.Series:
        """Which outages got a critical incident: promptly, unless they began gradually."""
        delay = self.outages.delay
        return (delay <= PROMPT) | (delay.notna() & (self.outages.kind == "leak"))

    def others_a_day(self, severity: str) -> float:
        return float((self.others.severity == severity).sum() / self.days)


def outages(bench: Bench) -> None:
    with bench.scratch() as output:
        pages = Pages.of(*planted(bench.data), output)
    caught = pages.caught.groupby(pages.outages.kind).agg(["sum", "size"])
    print_table(
        caught.index, [[f"{count} of {size}" for count, size in caught.itertuples(index=False)]]
    )
    severities = ["critical", "warning", "info"]
    print_table(
        [f"Other {severity} incidents a day" for severity in severities],
        [[f"{pages.others_a_day(severity):.1f}" for severity in severities]],
    )
