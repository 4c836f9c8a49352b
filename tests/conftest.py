import hypothesis
import pytest

import mach_spark
from mach_spark.engine.spark.session import spark_session
from tests.cells import read_cells

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark():
    """One local session for all tests, since starting a JVM takes seconds."""
    with spark_session("local[2]", memory=6 * 2**30) as session:
        yield session


@pytest.fixture(params=["batches", "by column"])
def parquet_route(request, monkeypatch):
    """Read index columns as a small table's are read, and then as a large one's."""
    if request.param == "by column":
        monkeypatch.setattr("mach_spark.readers.parquet.table.MANY_ROWS", 0)


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    """Run `prepare`, or `sample` if there is a p; return the cells written and the summary."""

    def run(data, **options):
        output = tmp_path_factory.mktemp("prepared") / "tensor"
        job = mach_spark.sample if "p" in options else mach_spark.prepare
        stored = job(data, output, **options)
        return read_cells(output), stored

    return run


@pytest.fixture
def no_pauses(monkeypatch):
    """Let HTTP requests be tried again at once."""
    monkeypatch.setattr("mach_spark.http_client.FIRST_PAUSE", 0)
