"""Alerts through a real Alertmanager to its receiver, and the textfile through node_exporter."""

import subprocess
import time

import pandas as pd
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from mach_spark import detect, mute
from tests.alerts.faults import HOSTILE, NOW, closing, opening, passing, window
from tests.alerts.receiver import receiving
from tests.monitor.watching import DAY, steps
from tests.system.harness import wait_until
from tests.system.monitoring import Pager, free_port, program, serving

pytestmark = pytest.mark.system

FIRST = {"ranks": 2, "warm_up": 2 * DAY}


@pytest.fixture
def pager(tmp_path):
    with receiving() as receiver:
        yield Pager(tmp_path, receiver)


@pytest.fixture
def watch(tmp_path):
    detect(steps(0, NOW), tmp_path / "watch", **FIRST)
    return tmp_path / "watch"


def test_an_alert_that_arrives_resolved_or_resolves_in_group_wait_reaches_nobody(pager):
    """The behaviour that the holds and the early starts are there for."""

    def post(host, start, end):
        now = pd.Timestamp.now("UTC")
        times = {"startsAt": start, "endsAt": end}
        alert = {name: (now + pd.Timedelta(seconds=times[name])).isoformat() for name in times}
        alert["labels"] = {"host": host}
        requests.post(f"{pager.url}/api/v2/alerts", json=[alert], timeout=10).raise_for_status()

    with pager.running():
        post("brief", 0, 600)
        post("brief", 0, 0)
        post("over", -600, -1)
        time.sleep(4)
        assert pager.receiver.bodies == []


def test_an_incident_fires_once_and_resolves_even_inside_group_wait(pager, watch):
    with pager.running(wait="30s"):
        for _ in range(2):
            assert not detect(opening(), watch, alertmanager=pager.url).undelivered
        assert pager.firing() == ["h1"]
        detect(closing(), watch, alertmanager=pager.url)
        assert pager.firing() == []
        assert pager.changes_until_resolved("h1") == ["firing", "resolved"]
    first, _ = pager.receiver.bodies
    assert first["commonAnnotations"]["series"] == "cpu"


def test_an_incident_inside_a_window_reaches_a_person_and_resolves(pager, watch):
    with pager.running():
        detect(passing(), watch, alertmanager=pager.url)
        assert pager.changes_until_resolved("h2") == ["firing", "resolved"]
        detect(passing(), watch, alertmanager=pager.url)
        assert pager.firing() == []


def test_an_incident_that_joins_a_group_and_closes_at_once_is_told(pager, watch):
    lasting = {"h3": (4, 3 * DAY)}
    with pager.running():
        detect(window(0, 20, **lasting), watch, alertmanager=pager.url)
        wait_until(lambda: pager.told("h3"))
        detect(window(20, DAY, h1=(DAY - 10, DAY), **lasting), watch, alertmanager=pager.url)
        detect(window(DAY, DAY + 30, **lasting), watch, alertmanager=pager.url)
        assert pager.changes_until_resolved("h1") == ["firing", "resolved"]
        assert pager.firing() == ["h3"]


def test_a_stop_loses_no_alert(pager, watch):
    with pager.running():
        detect(window(0, 20, h3=(4, 20)), watch, alertmanager=pager.url)
    lasting = {"h3": (0, 2 * DAY)}
    table = window(20, 2 * DAY, h1=(30, 40), **lasting)
    assert detect(table, watch, alertmanager=pager.url).undelivered
    with pager.running():
        assert pager.firing() == []
        assert not detect(table, watch, alertmanager=pager.url).undelivered
        assert pager.changes_until_resolved("h1") == ["firing", "resolved"]
        assert pager.firing() == ["h3"]
        mute(watch, "host=h3")
        detect(table, watch, alertmanager=pager.url)
        assert pager.firing() == []


def test_hostile_labels_pass_alertmanager_promtool_and_node_exporter(pager, tmp_path):
    table = pd.concat([steps(0, NOW), opening()]).replace({"host": {"h1": HOSTILE}})
    table = table.rename(columns={"host": "1st.host"})
    files = [tmp_path / "collector" / name for name in ("a.prom", 'b".prom')]
    with pager.running():
        for file in files:
            detect(table, tmp_path / file.stem, textfile=file, alertmanager=pager.url, **FIRST)
        [alert] = requests.get(f"{pager.url}/api/v2/alerts", timeout=10).json()
    assert alert["labels"]["_1st_host"] == HOSTILE
    subprocess.run(
        [program("promtool"), "check", "metrics"], input=files[1].read_bytes(), check=True
    )

    port = free_port()
    command = [program("prometheus-node-exporter", "node_exporter"), "--collector.disable-defaults"]
    command += ["--collector.textfile", f"--collector.textfile.directory={files[0].parent}"]
    with serving(command, port):
        text = requests.get(f"http://127.0.0.1:{port}/metrics", timeout=10).content.decode()
    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    assert families["node_textfile_scrape_error"][0].value == 0
    opened = [sample.labels for sample in families["mach_spark_incident_open"]]
    assert [(labels["watch"], labels["host"]) for labels in opened] == [
        ("a", HOSTILE),
        ('b"', HOSTILE),
    ]
