"""What the detector's constants and mechanisms are worth. Each trial patches the detector."""

from __future__ import annotations

import functools
import multiprocessing
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.labelled import SETS, Labelled, Quality, Received
from benchmarks.measure import print_table
from benchmarks.outages import Pages, planted
from benchmarks.workloads import Bench
from mach_spark.monitor.detector import calibration, constants, fleet, rhythm
from mach_spark.monitor.detector.calibration import Calibration

CANDIDATES = 60
# The constants that average precision depends on. The others are set by what they mean.
TUNED = (
    *("HORIZON", "FORMER_STEPS", "DRIFT", "KNEE", "CAUTION", "INNOVATION_WEIGHT", "LEVEL_WEIGHT"),
    *("DEGREES", "QUICK_RATE", "SLOW_RATE", "MEMORY_WEIGHT", "ALERT", "BURST_MARGIN"),
    *("SUSPECT", "HOST_MARGIN", "WANDERING"),
)

Patch = Callable[[], AbstractContextManager[Any]]


def with_constants(**values: float) -> Patch:
    return lambda: mock.patch.multiple(constants, **values)


def returning(owner: object, name: str, value: object) -> Patch:
    return lambda: mock.patch.object(owner, name, return_value=value)


SWITCHED_OFF: dict[str, Patch] = {
    "Nothing": with_constants(BLOCK=constants.BLOCK),
    "The daily profile": with_constants(HARMONICS=0),
    "Rhythms": returning(rhythm, "follow_bursts", 0),
    "The fleet's patterns": returning(fleet, "_pattern_count", 0),
    "The innovation": with_constants(INNOVATION_WEIGHT=0),
    "The level": with_constants(LEVEL_WEIGHT=0),
    "Whitening": with_constants(SHRINKAGE=1),
    "Doubt": with_constants(CAUTION=0),
    "The slow average": with_constants(MEMORY_WEIGHT=0),
    "Alerts of one series": returning(calibration, "single_series_scores", 0),
    "The bar for a bursty series": with_constants(BURST_MARGIN=0),
    "The bar for a bursty host": returning(Calibration, "_bar", 1),
    "Silencing echoes": returning(Calibration, "_echoes", value=False),
    "Slow learning from suspects": with_constants(SUSPECT=np.inf),
    "The former normal": with_constants(FORMER_STEPS=0),
}


def in_two_processes(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.map(function, items, chunksize=1)


def _precisions(bench: Bench, values: dict[str, float]) -> dict[str, float]:
    with mock.patch.multiple(constants, **values):
        scored = {name: Labelled.read(bench.data, name).judged()[0] for name in SETS}
    return {name: Quality.of(rows).precision for name, rows in scored.items()}


def tuning(bench: Bench) -> None:
    """Choose among random constants on all sets but one, and give the result on that one."""
    random = np.random.default_rng(0)
    defaults = {name: getattr(constants, name) for name in TUNED}
    candidates = [
        {name: type(value)(value * 2 ** random.uniform(-1, 1)) for name, value in defaults.items()}
        for _ in range(CANDIDATES)
    ]
    found = in_two_processes(functools.partial(_precisions, bench), [defaults, *candidates])
    trials = pd.DataFrame(found[1:])
    left_out = [trials[name][trials.drop(columns=name).mean(axis=1).idxmax()] for name in SETS]
    lines = {
        "The defaults": found[0].values(),
        "Chosen without this set": left_out,
        "The median candidate": trials.median(),
        "The worst candidate": trials.min(),
    }
    rows = [[name, *(f"{value:.3f}" for value in values)] for name, values in lines.items()]
    print_table(["AP", *SETS], rows)


def _without(bench: Bench, mechanism: str) -> list[str]:
    row = [mechanism]
    with SWITCHED_OFF[mechanism](), bench.scratch() as output:
        for name in SETS:
            data = Labelled.read(bench.data, name)
            rows, incidents = data.judged()
            received = Received.of(data, rows, incidents)
            by_minute = f"{received.unlabelled:.1f}, {received.found:.0%}"
            row.append(by_minute if "minute" in name else f"{Quality.of(rows).precision:.3f}")
        timed = Labelled.read(bench.data, "JumpStarter").with_clock()
        row.append(f"{Quality.of(timed.judged()[0]).precision:.3f}")
        pages = Pages.of(*planted(bench.data), output)
    others = len(pages.others) / pages.days
    return [*row, f"{pages.caught.sum()}, {pages.others_a_day('critical'):.1f}, {others:.0f}"]


def mechanisms(bench: Bench) -> None:
    rows = in_two_processes(functools.partial(_without, bench), SWITCHED_OFF)
    print_table(["Switched off", *SETS, "JumpStarter, with times", "Bitbrains"], rows)
