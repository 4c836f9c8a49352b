"""A mock server with a synthetic fleet, and `detect` on it."""

import pytest

import mach_spark
from tests.fake_prometheus import (
    node_fleet,
    serving,
)
from tests.readers.prometheus.steps import QUERY, START, at


@pytest.fixture
def server():
    """A synthetic fleet, in which one host receives nothing from step 440 to 459."""
    fleet = node_fleet(600, START)
    received = fleet[2, "received"].values
    received[460:] -= received[459] - received[439]
    received[440:460] = received[439]
    with serving(fleet.values()) as running:
        running.now = at(400)
        yield running


@pytest.fixture
def watch(server, tmp_path):
    """Run `detect` when the server's clock is half a minute past a step."""

    def run(step, **options):
        server.now = at(step)
        options = {"query": QUERY, "since": "1d", "ranks": 2} | options
        return mach_spark.detect(server.url, tmp_path / "watch", **options)

    return run
