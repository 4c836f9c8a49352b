"""The command that each incident shows, as a real shell reads it."""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from mach_spark import detect
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.results import Incident
from mach_spark.report.explain_command import ExplainCommands
from tests.monitor.watching import DAY, HOSTS, raised, steps
from tests.report.pages import Page

HOSTILE_LABELS = [
    'it\'s "x" $(touch ran) `touch ran`; touch ran #',
    "--output=ran",
    "two\nlines\n",
    "\r\t\x1b[2J\x03\u202e\u00a0%s\\n'\ntouch ran\n'",
    "</code><script>&amp;*~!!主机",
    "x" * 500,
]
TABLE = {"modes": ("host", "time"), "time_bucket": "5min", "standardize": ("host",)}
INCIDENT = Incident({"host": "web"}, "55", "61", 7, 3.0, (), hosts=("web",))


def arguments_in_a_shell(command, directory, shell="sh"):
    fake = directory / "mach-spark"
    program = "import json, sys; print(json.dumps(sys.argv[1:]))"
    fake.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -S -c "{program}" "$@"\n')
    fake.chmod(0o755)
    environment = {**os.environ, "PATH": f"{directory}:{os.environ['PATH']}", "PYTHONUTF8": "1"}
    printed = subprocess.check_output([shell, "-c", command], cwd=directory, env=environment)
    assert not (directory / "ran").exists()
    return json.loads(printed)


def windows(length, source=lambda number: [f"/in/{number}.csv"]):
    starts = enumerate(range(0, 1000, length))
    return [
        WindowRecord(
            number, "", str(start), str(start + length - 1), 0, length, source=source(number)
        )
        for number, start in starts
    ]


def inputs(command):
    words = shlex.split(command.text)
    return words[2 : words.index("--start")]


@pytest.mark.parametrize("shell", ["sh", "bash"])
@pytest.mark.parametrize("label", HOSTILE_LABELS)
def test_hostile_text_stays_one_argument(tmp_path, shell, label):
    commands = ExplainCommands(windows(1000, lambda _: [f"/{label}"]), {"value": label})
    command = commands.of(replace(INCIDENT, hosts=(label,))).text
    assert command.replace("\n", "").isprintable()

    def option(flag):
        return [f"{flag}={label}"] if label.startswith("-") else [flag, label]

    expected = ["explain", f"/{label}", "--start", "55", "--end", "61"]
    expected += [*option("--host"), *option("--value")]
    assert arguments_in_a_shell(command, tmp_path, shell) == expected


def test_a_command_from_the_page_names_the_host_the_range_and_the_files(tmp_path):
    label = "".join(HOSTILE_LABELS)
    rows = raised(steps(0, 7 * DAY), "h2", 6 * DAY + 5, 7 * DAY, by=90).replace({"h2": label})
    days = rows.groupby((rows.time.dt.day - 3).clip(lower=0))
    files = [tmp_path / f"day {number}.parquet" for number, _ in days]
    for file, (_, part) in zip(files, days, strict=True):
        part.to_parquet(file, index=False)
        found = detect(file, tmp_path / "out")
    incident = found.scores.incidents[0]
    page = Page(tmp_path / "out" / "report.html")
    assert page.tags.count("script") == 1
    assert arguments_in_a_shell(page.commands[0], tmp_path) == [
        *("explain", *map(str, files[-3:]), "--start", incident.start, "--end", incident.end),
        *("--host", label, "--modes", "host,metric,time", "--metrics", "cpu,mem"),
        *("--time-bucket", "30min"),
    ]


def test_short_windows_bring_more_files_up_to_a_bound():
    commands = ExplainCommands(windows(5), TABLE)
    assert inputs(commands.of(INCIDENT)) == [f"/in/{number}.csv" for number in range(3, 13)]
    long = commands.of(replace(INCIDENT, end="999"))
    assert len(inputs(long)) == 16
    assert "16 of 197 files" in long.caveat
    same_file = ExplainCommands(windows(5, lambda _: ["/in/latest.csv"]), TABLE)
    assert inputs(same_file.of(INCIDENT)) == ["/in/latest.csv"]


def test_a_server_is_named_once_and_has_only_the_options_of_time():
    server = ["http://127.0.0.1:9090", "--query", 'up{job="node"}']
    commands = ExplainCommands(windows(5, lambda _: server), TABLE | {"time_zone": "Asia/Tokyo"})
    assert shlex.split(commands.of(replace(INCIDENT, hosts=HOSTS)).text)[2:] == [
        *(*server, "--start", "55", "--end", "61"),
        *("--time-bucket", "5min", "--time-zone", "Asia/Tokyo"),
    ]


@pytest.mark.parametrize("known", [[], windows(5, lambda _: ())])
def test_an_unknown_input_has_a_placeholder(known):
    command = ExplainCommands(known, TABLE).of(replace(INCIDENT, start="-3", hosts=("a\0b",)))
    assert command.text == (
        "mach-spark explain TABLE --start=-3 --end 61 --modes host,time --time-bucket 5min"
    )
