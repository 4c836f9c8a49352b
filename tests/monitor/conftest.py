import shutil

import pytest

from mach_spark import detect
from mach_spark.report import page
from tests import fleets
from tests.monitor.watching import DAY, steps


@pytest.fixture(scope="session")
def x():
    values = fleets.values()
    values.flags.writeable = False
    return values


@pytest.fixture(scope="session")
def model(x):
    """Of the first three days."""
    return fleets.trained(x)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture
def plain_report(monkeypatch):
    """Show the model and the summary as text. Drawing has tests of its own."""
    monkeypatch.setattr(
        page, "render", lambda model, _, scored, __: f"{model}{scored and scored.summary}"
    )


@pytest.fixture(scope="module")
def three_days(tmp_path_factory):
    directory = tmp_path_factory.mktemp("three-days")
    detect(steps(0, 3 * DAY), directory, ranks=2, warm_up=2 * DAY)
    return directory


@pytest.fixture
def copy(three_days, tmp_path):
    """Make a directory that has had the first three days and then some windows."""

    def make(name, *windows):
        directory = shutil.copytree(three_days, tmp_path / name)
        for window in windows:
            detect(window, directory)
        return directory

    return make
