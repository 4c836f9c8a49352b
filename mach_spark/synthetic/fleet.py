"""A monitored fleet: hosts x metrics x five-minute steps, with planted incidents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.storage.stored_format import to_record
from mach_spark.synthetic.random_numbers import normal
from mach_spark.synthetic.workload import Workload, cells, indexed
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.geometry import Shape

START = np.datetime64("2024-01-01T00:00:00")
STEP = np.timedelta64(300, "s")
DAY = 288
MOST_STEPS = 200 * 365 * DAY  # timestamps in nanoseconds end in 2262

# A metric's usual level, and the size of its usual swings.
_UNITS = {
    "cpu": (40.0, 5.0),
    "disk_reads": (900.0, 110.0),
    "disk_writes": (400.0, 50.0),
    "latency": (120.0, 14.0),
    "load": (4.0, 0.5),
    "memory": (55.0, 4.0),
    "net_in": (8e6, 1e6),
    "net_out": (2e7, 2.5e6),
    "requests": (1500.0, 180.0),
    "threads": (220.0, 20.0),
}
_ROLES = ("api", "cache", "db", "web")
_PATTERNS = 32
_DECAY = 0.8  # pattern r has strength r^-0.8
_NOISE = 0.15
_YEAR = 364 * DAY  # after which the patterns repeat
_INCIDENTS = 6
_INCIDENT_SIZE = 5.0


@dataclass(frozen=True)
class Planted:
    """Some metrics of one host jump, from step `first` to step `last` inclusive."""

    host: int
    metrics: tuple[int, ...]
    first: int
    last: int


class Fleet(Workload):
    """A sum of patterns of slowly decaying strength, plus noise. The strongest is daily.

    With `labelled`, each metric has its own units; without, all are on one scale.
    """

    def __init__(self, shape: Shape, seed: int, *, labelled: bool) -> None:
        self.shape, self._seed, self._labelled = shape, seed, labelled
        hosts, metrics, steps = shape
        random = np.random.default_rng(seed)
        self._hosts = _host_loadings(hosts, random) * np.arange(1, _PATTERNS + 1) ** -_DECAY
        self._metrics = 0.7 * random.standard_normal((metrics, _PATTERNS))
        self._metrics[:, 0] = random.uniform(0.7, 1.2, metrics)
        self._patterns = _patterns(min(steps, _YEAR), random)
        self.planted = _plant(shape, random)

    def facts(self) -> dict[str, Any]:
        incidents = []
        for planted in self.planted:
            start, end = (str(START + STEP * t) for t in (planted.first, planted.last))
            incidents.append(
                {
                    "host": self._host_name(planted.host),
                    "metrics": [self._metric_name(metric) for metric in planted.metrics],
                    "start": start.replace("T", " "),
                    "end": end.replace("T", " "),
                }
                if self._labelled
                else to_record(planted, ("host", "metrics", "first", "last"))
            )
        return {"incidents": incidents}

    def rows(self, numbers: np.ndarray) -> pa.Table:
        host, metric, step = cells(numbers, self.shape)
        values = np.einsum(
            "nr,nr,nr->n",
            self._hosts.take(host, 0),
            self._metrics.take(metric, 0),
            self._patterns.take(step % _YEAR, 0),
        )
        values += _NOISE * normal(numbers, self._seed, 0)
        for planted in self.planted:
            hit = np.flatnonzero(host == planted.host)
            hit = hit[(step[hit] >= planted.first) & (step[hit] <= planted.last)]
            values[hit[np.isin(metric[hit], planted.metrics)]] += _INCIDENT_SIZE
        if not self._labelled:
            return indexed([host, metric, step], values)
        level, swing = np.array(list(_UNITS.values()))[metric % len(_UNITS)].T
        columns = {
            "host": _named(host, self._host_name),
            "metric": _named(metric, self._metric_name),
            "time": to_arrow(START + STEP * step),
            "value": to_arrow(level + swing * values),
        }
        return pa.table(columns)

    def _host_name(self, host: int) -> str:
        role = _ROLES[host * len(_ROLES) // self.shape[0]]
        return f"{role}-{host + 1:0{len(str(self.shape[0]))}}"

    def _metric_name(self, metric: int) -> str:
        copy, kind = divmod(metric, len(_UNITS))
        return list(_UNITS)[kind] + (f"_{copy + 1}" if copy else "")


def _named(index: np.ndarray, name: Any) -> pa.Array:
    distinct, which = np.unique(index, return_inverse=True)
    return pa.array([name(i) for i in distinct.tolist()], pa.string()).take(to_arrow(which))


def _host_loadings(hosts: int, random: np.random.Generator) -> np.ndarray:
    """Hosts of one role are alike, and all follow the first pattern."""
    roles = random.standard_normal((len(_ROLES), _PATTERNS))
    loadings = 0.8 * roles[np.arange(hosts) * len(_ROLES) // hosts]
    loadings += 0.4 * random.standard_normal((hosts, _PATTERNS))
    loadings[:, 0] = 1 + 0.2 * loadings[:, 0]
    return loadings


def _patterns(steps: int, random: np.random.Generator) -> np.ndarray:
    """(steps, patterns): harmonics of the day first, then mixtures of unrelated waves."""
    days = np.arange(steps)[:, None] / DAY
    patterns = np.zeros((steps, _PATTERNS))
    for _ in range(4):
        per_day = np.exp(random.uniform(np.log(0.3), np.log(12), _PATTERNS))
        patterns += 0.7 * np.sin(2 * np.pi * (per_day * days + random.random(_PATTERNS)))
    weekend = 1 - 0.3 * np.exp(4 * (np.cos(2 * np.pi * (days - 6) / 7) - 1))
    daily = 1.4 * weekend * np.cos(2 * np.pi * (days * [1, 1, 2] - [0.6, 0.85, 0.1]))
    patterns[:, :3] = daily + 0.1 * patterns[:, :3]
    return patterns


def _plant(shape: Shape, random: np.random.Generator) -> list[Planted]:
    """On different hosts and at different times, all in the last quarter."""
    hosts, metrics, steps = shape
    quarter = steps // 4
    count = min(_INCIDENTS, hosts, quarter // 4)
    planted = []
    for number, host in enumerate(random.choice(hosts, count, replace=False).tolist()):
        slot = quarter // count
        length = min(int(random.integers(6, 19)), slot // 2)
        first = steps - quarter + number * slot + int(random.integers(slot - length))
        chosen = random.choice(metrics, min(metrics, 1 + number % 2), replace=False)
        planted.append(Planted(host, tuple(sorted(chosen.tolist())), first, first + length - 1))
    return planted
