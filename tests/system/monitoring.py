"""Run Prometheus, Alertmanager and node_exporter on 127.0.0.1."""

import json
import shutil
import socket
import subprocess
from contextlib import contextmanager

import requests

from tests.processes import run, started
from tests.system.harness import is_listening, wait_until


def program(*names):
    """The path of a program, by Debian's name or by its makers'."""
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, f"{names[0]} is not on PATH"
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(command, port):
    address = f"--web.listen-address=127.0.0.1:{port}"
    with started([*command, address], stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: is_listening(port) or process.poll() is not None)
        assert process.poll() is None
        yield


class Pager:
    """An Alertmanager that puts all alerts in one group, and the receiver that it notifies."""

    def __init__(self, directory, receiver, host_label="host"):
        self.host_label = host_label
        self.directory = directory
        self.receiver = receiver
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    def running(self, wait="2s"):
        route = {"receiver": "person", "group_wait": wait, "group_interval": "3s"}
        receivers = [{"name": "person", "webhook_configs": [{"url": self.receiver.url}]}]
        config = self.directory / "alertmanager.yml"
        config.write_text(json.dumps({"route": route, "receivers": receivers}))
        command = [program("prometheus-alertmanager", "alertmanager"), f"--config.file={config}"]
        command += [f"--storage.path={self.directory / 'data'}", "--cluster.listen-address="]
        return serving(command, self.port)

    def firing(self):
        alerts = requests.get(f"{self.url}/api/v2/alerts", timeout=10).json()
        return sorted(alert["labels"][self.host_label] for alert in alerts)

    def told(self, host):
        """The changes of status that the receiver has seen for a host."""
        changes = []
        for body in list(self.receiver.bodies):
            for alert in body["alerts"]:
                if alert["labels"][self.host_label] == host and changes[-1:] != [alert["status"]]:
                    changes.append(alert["status"])
        return changes

    def changes_until_resolved(self, host):
        wait_until(lambda: "resolved" in self.told(host))
        return self.told(host)


class Prometheus:
    """A server that scrapes some ports every second, and keeps its data when it is stopped."""

    def __init__(self, directory, ports=()):
        self.data = directory / "tsdb"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.config = directory / "prometheus.yml"
        targets = [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
        jobs = [{"job_name": "node", "scrape_interval": "1s", "static_configs": targets}]
        self.config.write_text(json.dumps({"scrape_configs": jobs}))

    def backfill(self, series):
        lines = []
        for one in sorted(series, key=lambda one: one.labels["__name__"]):
            labels = dict(one.labels)
            name = labels.pop("__name__")
            spelled = ",".join(f"{key}={json.dumps(value)}" for key, value in labels.items())
            lines += [
                f"{name}{{{spelled}}} {value} {time}" for time, value in one.entry()["values"]
            ]
        text = self.data.with_name("history.txt")
        text.write_text("\n".join([*lines, "# EOF\n"]))
        command = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics"]
        run([*command, "--max-block-duration=480h", text, self.data])

    @contextmanager
    def running(self, *flags):
        command = [program("prometheus"), f"--config.file={self.config}"]
        with serving([*command, f"--storage.tsdb.path={self.data}", *flags], self.port):
            wait_until(lambda: requests.get(f"{self.url}/-/ready", timeout=10).ok)
            yield

    def get(self, path, **fields):
        response = requests.get(f"{self.url}/api/v1/{path}", params=fields, timeout=30)
        response.raise_for_status()
        return response.json()

    def value(self, query):
        """The first value of an instant query, or 0 if it has none."""
        result = self.get("query", query=query)["data"]["result"]
        return float(result[0]["value"][1]) if result else 0


def node_exporter(port, *flags):
    """Without the collector that would talk to systemd."""
    command = [program("prometheus-node-exporter", "node_exporter"), "--no-collector.systemd"]
    return serving([*command, *flags], port)
