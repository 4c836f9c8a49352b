"""From a real Prometheus and node_exporter, through `detect`, to a real Alertmanager."""

import json
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.alerts.receiver import receiving
from tests.fake_prometheus import MINUTE, node_fleet, this_minute
from tests.processes import MACH_SPARK, run, started
from tests.system.harness import wait_until
from tests.system.monitoring import Pager, Prometheus, free_port, node_exporter

pytestmark = pytest.mark.system
STEPS = 12_000  # more than one answer may have
RECEIVED = 'node_network_receive_bytes_total{device="eth0"}'


@pytest.fixture
def pager(tmp_path):
    with receiving() as receiver:
        yield Pager(tmp_path, receiver, "instance")


def notified(pager):
    """The status, the host and the series of each alert in each notification."""
    return [
        (alert["status"], alert["labels"]["instance"], alert["annotations"].get("series", ""))
        for body in pager.receiver.bodies
        for alert in body["alerts"]
    ]


@pytest.mark.parametrize("fault", ["blackout", "death"])
def test_a_backfilled_outage_fires_once_and_resolves(pager, tmp_path, fault):
    end = this_minute()
    fleet = node_fleet(STEPS, end - (STEPS - 1) * MINUTE)
    fleet[1, "load"].values[-3000:-2950] += 50  # long over, so it pages nobody
    if fault == "blackout":
        received = fleet[2, "received"].values
        received[-50:] -= received[-51] - received[-91]
        received[-90:-50] = received[-91]
    else:
        for name in ("load", "idle", "user", "received"):
            fleet[2, name].values[-90:-50] = np.nan
    prometheus = Prometheus(tmp_path)
    prometheus.backfill(fleet.values())

    def detect(minutes_ago, status):
        delay = f"{time.time() - end + minutes_ago * MINUTE:.0f}s"
        command = ["detect", prometheus.url, "--query", '{job="node"}', "--delay", delay]
        command += ["--output", tmp_path / "watch", "--alertmanager", pager.url, "--json"]
        return json.loads(run([*MACH_SPARK, *command, "--fail-on=critical"], status=status).stdout)

    with prometheus.running("--query.max-samples=50000"), pager.running():
        assert detect(100, status=3)["critical_count"] == 1
        assert pager.firing() == []
        for minutes_ago in (70, 70, 60):
            detect(minutes_ago, status=3)
            assert pager.firing() == ["web-2:9100"]
        detect(30, status=3)
        assert detect(2, status=0)["late"] == 0
        pager.changes_until_resolved("web-2:9100")
        assert pager.firing() == []
    series = RECEIVED if fault == "blackout" else ""
    assert notified(pager) == [(status, "web-2:9100", series) for status in ("firing", "resolved")]


def test_a_whole_scrape_needs_no_table_options(tmp_path):
    port = free_port()
    prometheus = Prometheus(tmp_path, [port])
    with node_exporter(port), prometheus.running():
        wait_until(lambda: prometheus.value("count_over_time(up[5m])") > 12)
        now = int(time.time()) - 1
        saved = prometheus.get("query_range", query='{job="node"}', start=now - 60, end=now, step=1)
        types = prometheus.get("metadata")["data"]
        options = {"query": '{job="node"}', "since": "1m", "time_bucket": "1s"}
        served = mach_spark.detect(prometheus.url, tmp_path / "served", **options)
    (tmp_path / "saved.json").write_text(json.dumps(saved))
    from_file = mach_spark.detect(tmp_path / "saved.json", tmp_path / "from-file")

    counters = {name for name in types if types[name][0]["type"] == "counter"}
    scraped = [entry["metric"]["__name__"] for entry in saved["data"]["result"]]
    watched = [name for name in scraped if not name.endswith(("_info", "_created", "_bucket"))]
    assert len(watched) > 200
    for result in (served, from_file):
        assert result.model.shape[:2] == (1, len(watched))
        assert 'node_cpu_seconds_total{cpu="0",mode="idle"}' in list(result.model.labels[1])
        rated = result.model.layout.detected["counters"]
        assert all(rated[name] for name in counters if name.endswith("_total"))
        assert not rated["node_memory_MemTotal_bytes"]
    assert all(map(served.model.layout.detected["counters"].get, counters))


def test_a_kill_or_a_stop_of_either_server_loses_no_step_and_no_alert(pager, tmp_path):
    collector = tmp_path / "collector"
    collector.mkdir()

    def set_queue(length):
        (collector / "next").write_text(f"queue_length {length}\n")
        (collector / "next").replace(collector / "queue.prom")

    def scores():
        return pd.read_parquet(tmp_path / "watch/scores")

    def wait_for_steps(count):
        """Until the job, by its textfile through Prometheus, has scored so many further steps."""
        due = time.time() + count
        wait_until(lambda: prometheus.value("mach_spark_last_step_timestamp_seconds") >= due)

    port = free_port()
    host = f"127.0.0.1:{port}"
    prometheus = Prometheus(tmp_path, [port])
    command = [*MACH_SPARK, "detect", prometheus.url, "--query", "queue_length", "--every", "2s"]
    command += ["--time-bucket", "1s", "--since", "10m", "--normal-after", "1h"]
    command += ["--output", tmp_path / "watch", "--alertmanager", pager.url]
    command += ["--textfile", collector / "watch.prom"]
    quiet = {"stdout": subprocess.DEVNULL}
    flags = ["--collector.disable-defaults", "--collector.textfile"]
    set_queue(10)
    with ExitStack() as stack:
        stack.enter_context(
            node_exporter(port, *flags, f"--collector.textfile.directory={collector}")
        )
        with started(command, **quiet) as job, prometheus.running():  # The job starts first.
            wait_for_steps(45)
            job.kill()
            set_queue(500)
            time.sleep(8)
        job = stack.enter_context(started(command, **quiet))  # Both servers are down.
        time.sleep(6)
        stack.enter_context(prometheus.running())
        wait_until(lambda: prometheus.value("mach_spark_undelivered_events") > 0)
        with pager.running():
            wait_until(lambda: pager.told(host))
        with pager.running():  # It has forgotten the alert.
            wait_until(lambda: pager.firing() == [host])
            set_queue(10)
            assert pager.changes_until_resolved(host) == ["firing", "resolved"]
        assert job.poll() is None
    assert {series for _, _, series in notified(pager)} == {"queue_length"}
    assert len({body["alerts"][0]["fingerprint"] for body in pager.receiver.bodies}) == 1
    assert set(scores().time.sort_values().diff().dropna()) == {pd.Timedelta("1s")}
