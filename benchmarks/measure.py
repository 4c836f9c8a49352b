"""Time whole processes, taking turns so that a change in the machine's load falls on all alike."""

import json
import math
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import psutil

Command = Sequence[object]

MACH_SPARK = (sys.executable, "-m", "mach_spark")
GB = 1e9
_POLL_SECONDS = 0.005
_POLLS_PER_LOOK = 40


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: float  # resident bytes of the process and its descendants
    record: dict[str, Any] = field(default_factory=dict)  # the last line of JSON that it printed
    failure: str | None = None


def measure(
    command: Command, *, limit: float = math.inf, memory: float = math.inf, **variables: str
) -> Run:
    """Run a command, and end it if it passes `limit` seconds or `memory` bytes."""
    words, path = [str(word) for word in command], os.path.dirname(sys.executable)
    environment = os.environ | {"PATH": f"{path}{os.pathsep}{os.environ['PATH']}"} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    environment["SPARK_LOCAL_IP"] = "127.0.0.1"
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began, peak, failure, polls = time.perf_counter(), 0, None, 0
        process = subprocess.Popen(words, stdout=out, stderr=err, env=environment)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            time.sleep(_POLL_SECONDS)
            if (polls := polls + 1) % _POLLS_PER_LOOK:
                continue
            family = _family(process.pid)
            peak = max(peak, sum(map(_resident, family)))
            if peak > memory:
                failure = f"over {memory / GB:.0f} GB"
            elif time.perf_counter() - began > limit:
                failure = f"over {limit:.0f} s"
            for member in family if failure else ():
                with suppress(psutil.Error):
                    member.kill()
        seconds, usage = time.perf_counter() - began, ended[2]
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        out.seek(0)
        err.seek(0)
        if process.returncode and not failure:
            complaint = err.read()
            if "MemoryError" not in complaint:
                sys.exit(f"{shlex.join(words)} failed:\n{complaint[-4000:]}")
            failure = "out of memory"
        printed = [json.loads(line) for line in out if line.startswith("{")]
    peak = max(peak, usage.ru_maxrss * 1024)
    return Run(seconds, peak, ([{}, *printed])[-1], failure)


def compare(
    commands: Mapping[str, Command],
    repeats: int = 3,
    before: Callable[[str], object] = lambda _: None,
    **limits: Any,
) -> dict[str, Run]:
    """Each command's median time and memory. One that fails is not run again.

    `before` is called with a command's name ahead of each of its runs, and is not timed.
    """
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            if not any(run.failure for run in runs[name]):
                before(name)
                runs[name].append(run := measure(command, **limits))
                print(f"{name}: {run.failure or f'{run.seconds:.2f} s'}", file=sys.stderr)
    return {name: _median(own) for name, own in runs.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the docs have it."""
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(flush=True)


def _median(runs: list[Run]) -> Run:
    if runs[-1].failure:
        return runs[-1]
    middle = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    peak = statistics.median(run.peak for run in runs)
    return Run(statistics.median(run.seconds for run in runs), peak, middle.record)


def _family(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [root := psutil.Process(pid), *root.children(recursive=True)]
    return []


def _resident(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return process.memory_info().rss
    return 0
