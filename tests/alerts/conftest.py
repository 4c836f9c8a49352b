import shutil

import pytest

from mach_spark import detect, http_client
from mach_spark.report import page
from tests.alerts.faults import NOW
from tests.alerts.receiver import receiving
from tests.monitor.watching import DAY, steps


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Retry without a pause, and draw no report, which has tests of its own."""
    monkeypatch.setattr(http_client, "FIRST_PAUSE", 0)
    monkeypatch.setattr(page, "render", lambda *_, **__: "a report")


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    directory = tmp_path_factory.mktemp("history")
    detect(steps(0, NOW), directory, ranks=2, warm_up=2 * DAY)
    return directory


@pytest.fixture
def watch(history, tmp_path):
    """A directory that has had three quiet days."""
    return shutil.copytree(history, tmp_path / "watch")


@pytest.fixture
def hook():
    with receiving() as server:
        yield server


@pytest.fixture
def manager():
    with receiving() as server:
        yield server
