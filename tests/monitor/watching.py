"""Windows of a small synthetic fleet, and ways to look at a directory and to kill its writer."""

import json
import re
import shlex
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest

from mach_spark import load
from mach_spark.cli import main
from mach_spark.storage.local import LocalLocation
from tests.comparing import assert_same_model
from tests.fleets import assert_same_scores

HOSTS = tuple(f"h{number}" for number in range(8))
METRICS = ("cpu", "mem")
DAY = 48  # steps
STEP = pd.Timedelta("30min")
START = pd.Timestamp("2025-03-01")


def time_of(step):
    return START + step * STEP


def steps(start, stop, hosts=HOSTS):
    """A wide table of daily waves. A cell's noise depends only on its host and its step."""
    numbers = np.arange(start, stop)
    parts = []
    for host in hosts:
        noise = np.random.default_rng(list(host.encode())).normal(size=(stop, len(METRICS)))
        values = 50 + 10 * np.sin(2 * np.pi * numbers / DAY)[:, None] + noise[start:]
        labels = {"host": host, "time": time_of(numbers)}
        parts.append(pd.DataFrame(labels | dict(zip(METRICS, values.T, strict=True))))
    return pd.concat(parts, ignore_index=True)


def day(number, hosts=HOSTS):
    return steps(number * DAY, (number + 1) * DAY, hosts)


def raised(table, host, start, stop, by=40):
    """A copy with a host's CPU higher at some steps."""
    chosen = (table.host == host) & table.time.between(time_of(start), time_of(stop - 1))
    return table.assign(cpu=table.cpu + by * chosen)


def scores_in(directory):
    """The scores as pandas reads them, which must have no duplicate."""
    if not list(directory.glob("scores/batch=*/part-*")):
        return pd.DataFrame(columns=["host", "time", "score", "alert", "culprits"])
    scores = pd.read_parquet(directory / "scores").drop(columns="batch")
    assert not scores.duplicated(["host", "time"]).any()
    return scores


def journal_of(directory):
    """The windows that the journal lists, as docs/formats.md says to read them."""
    heads = (directory / "_journal" / name / "journal.json" for name in ("head", ".previous-head"))
    return next((json.loads(head.read_text())["windows"] for head in heads if head.exists()), [])


def assert_same_directory(directory, expected):
    assert_same_model(load(directory / "model"), load(expected / "model"), tolerance=1e-9)
    assert_same_scores(scores_in(directory), scores_in(expected), 0)
    tables = (pd.read_parquet(place / "incidents.parquet") for place in (directory, expected))
    pd.testing.assert_frame_equal(*tables)


class Killed(BaseException):
    pass


@contextmanager
def killed_at(write, swaps=True):
    """Let so many changes to the disk through and no more, not even those of a clean-up.

    Yields a list that has an item afterwards if the work was cut short.
    """
    refused = []

    def guarded(method):
        def change(location, *arguments):
            nonlocal write
            if method.__name__ != "remove" or location.exists():
                write -= 1
            if write < 0:
                refused.append(location)
                raise Killed
            return method(location, *arguments)

        return change

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        if not swaps:  # as on HDFS and NFS
            patch.setattr(LocalLocation, "replace", lambda *_: False)
        for name in ("write_bytes", "create", "upload", "rename", "replace", "remove"):
            patch.setattr(LocalLocation, name, guarded(getattr(LocalLocation, name)))
        yield refused


def noted(result, pattern):
    return [note for note in result.notes if re.search(pattern, note)]


def run_suggested(message):
    """Run the first rollback that a message names."""
    command = re.search(r"mach-spark (rollback .*? --windows \d+)", str(message))[1]
    assert main(shlex.split(command)) == 0
