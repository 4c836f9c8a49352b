import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mach_spark.readers.text.convert import convert_text
from mach_spark.readers.text.request import TextRequest


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Convert files a.csv, b.csv... with these contents; return their rows and the result."""

    def read(*contents, labels=("host",), numbers=("value",), **options):
        folder = tmp_path_factory.mktemp("text")
        names = [f"{letter}.csv" for letter, _ in zip("abcdef", contents, strict=False)]
        for name, content in zip(names, contents, strict=True):
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        request = TextRequest(labels, numbers, **options)
        result = convert_text([folder / name for name in names], request, folder / "out", names)
        rows = []
        for table in map(pq.read_table, result.files):
            columns = [
                column.to_numpy().astype("datetime64[s]").astype(str).tolist()
                if pa.types.is_timestamp(column.type)
                else [None if value != value else value for value in column.to_pylist()]
                for column in table.columns[:-1]
            ]
            rows += zip(*columns, strict=True)
        return rows, result

    return read


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a file of a few lines span many batches."""
    monkeypatch.setattr("mach_spark.readers.text.decoding.CHUNK_BYTES", 37)
    monkeypatch.setattr("mach_spark.readers.text.decoding._HEAD_BYTES", 16)
    monkeypatch.setattr("mach_spark.readers.text.document._HEAD_LINES", 4)
