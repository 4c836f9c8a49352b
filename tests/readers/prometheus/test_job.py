"""`detect` as a job on a server: its secrets, its alerts, `explain` and `--every`."""

import json
import shlex
import signal
import subprocess
from html import unescape

import numpy as np
import pytest

import mach_spark
from mach_spark.cli import main
from tests.alerts.receiver import receiving
from tests.fake_prometheus import (
    MINUTE,
    Reply,
    Series,
    answer,
    node_fleet,
    serving,
    this_minute,
)
from tests.processes import MACH_SPARK, started
from tests.readers.prometheus.steps import QUERY, RECEIVED, START, at

pytestmark = pytest.mark.usefixtures("no_pauses")
SECRET = "s3cr3t-Zq8"


def test_a_mistyped_url_does_not_show_its_password(tmp_path, capsys):
    assert main(["detect", f"ann:{SECRET}@localhost:9090", "--output", str(tmp_path)]) == 2
    assert "ann:***@localhost" in capsys.readouterr().err


def test_no_secret_is_stored_or_printed(server, tmp_path, capsys, monkeypatch):
    url = server.url.replace("//", f"//ann:{SECRET}@")
    command = ["detect", url, "--query", QUERY, "--output", str(tmp_path), "--verbose"]
    server.now = at(450)
    assert main([*command, "--textfile", str(tmp_path / "a.prom")]) == 0
    assert server.requests[-1].headers["Authorization"].startswith("Basic ")
    server.interfere = lambda request: Reply(500, request.headers["Authorization"].encode())
    assert main([*command, "--json"]) == 1
    assert main(["decompose", url, "--output", str(tmp_path / "model2")]) == 2
    stored = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    everything = b"".join([*stored, "".join(capsys.readouterr()).encode()])
    assert server.url.encode() in everything
    for secret in (SECRET, server.requests[-1].headers["Authorization"].split()[1]):
        assert secret.encode() not in everything


def test_the_report_s_command_explains_an_incident_from_the_server(watch, server, tmp_path, capsys):
    watch(400)
    watch(480)
    page = unescape((tmp_path / "watch/report.html").read_text())
    command = page[page.index("mach-spark explain") :].partition("<")[0]
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["series"][0]
    assert first["labels"] == {"instance": "web-2:9100", "metric": RECEIVED}


def test_explain_takes_times_before_now():
    fleet = node_fleet(200, this_minute() - 199 * MINUTE)
    fleet[1, "load"].values[-12:] += 5
    with serving(fleet.values()) as server:
        found = mach_spark.explain(server.url, query=QUERY, start="10m", end="now", since="3h")
    assert found.series.loc[0, ["instance", "metric"]].tolist() == ["web-1:9100", "node_load1"]


def test_an_outage_soon_after_another_has_its_own_length(watch, server):
    up = np.ones(600)
    up[405:412] = 0
    up[429:] = 0
    server.series = [
        Series({"__name__": "up", "instance": name}, START, values)
        for name, values in {"a": np.ones(600), "b": up}.items()
    ]
    watch(400)
    watch(425)
    [incident] = (found for found in watch(436).scores.incidents if found.status == "open")
    assert "down to 0 for 7 min" in incident.reason


def test_a_rollback_does_not_page_again_for_what_has_resolved(watch, tmp_path):
    with receiving() as hook:
        for step in (400, 450, 480):
            watch(step, webhook=hook.url)
        assert [event["status"] for event in hook.take()] == ["firing", "resolved"]
        mach_spark.rollback(tmp_path / "watch")
        watch(481, webhook=hook.url)
        assert hook.take() == []


def test_every_goes_on_through_failures_and_ends_on_a_signal(tmp_path):
    start = this_minute() - 600 * MINUTE
    with serving(node_fleet(600, start).values()) as server:
        server.now = start + 400 * MINUTE
        partial = Reply(200, answer([], warnings=["store-1: down"]))
        server.interfere = lambda _: partial
        command = [*MACH_SPARK, "detect", server.url, "--query", QUERY, "--output", tmp_path]
        command += ["--every", "50ms", "--overwrite", "--json", "--quiet"]
        with started(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert "store-1: down" in process.stderr.readline()
            server.interfere = lambda _: None
            runs = map(json.loads, process.stdout)
            first = next(runs)
            server.now += 20 * MINUTE
            second = next(run for run in runs if not run["repeated"])
            process.send_signal(signal.SIGTERM)
            process.communicate()
    assert process.returncode == 0
    assert (second["shape"][2], second["warm_up"]) == (first["shape"][2] + 20, 0)
