import pytest

from mach_spark.report import page
from tests import fleets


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
    """Drawing takes most of a run's time, and has tests of its own."""
    monkeypatch.setattr(
        page, "render", lambda model, _, scored, __: f"{model}{scored and scored.summary}"
    )
